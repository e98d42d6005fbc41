"""The plant, its observer and its controller."""
