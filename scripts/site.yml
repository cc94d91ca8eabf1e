# Read by Zensical, through scripts/docs.
site_name: jaxflow
site_description: Exact minimum-cost flow in JAX

nav:
  - index.md
  - Learn:
      - tutorial.md
      - recipes.md
      - gallery.md
      - choosing.md
      - migrating.md
  - Use:
      - problem.md
      - statuses.md
      - jax.md
      - convex.md
      - matching.md
      - applications.md
      - cuts.md
      - laplacian.md
      - cli.md
      - formats.md
      - gpu.md
      - performance.md
  - Understand:
      - method.md
      - schur.md
      - paper.md
      - architecture.md
      - glossary.md
  - api.md
  - changelog.md
  - contributing.md

theme:
  font: false
  features: [content.code.copy, navigation.sections, navigation.footer]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options:
              warn_missing_types: false
            docstring_section_style: list
            extensions: [scripts/docstrings.py]
            filters: ["!^_", "!^tree_", "!^(run|propose|propose_after|needs|as_simplex|starts_locally)$"]
            heading_level: 3
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
