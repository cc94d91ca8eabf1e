"""The NetworkX backend. Every `import networkx` loads this file, so it imports nothing."""
