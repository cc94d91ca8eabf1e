"""Problems as tables of arcs and of named nodes: CSV files, workbooks and DataFrames."""
