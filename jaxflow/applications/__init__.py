"""Jobs that are minimum-cost flow underneath.

Every `import networkx` loads `networkx._info` through this package, so it imports nothing.
"""
