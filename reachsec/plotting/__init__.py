"""Drawing. These functions take plain data and compute nothing."""
