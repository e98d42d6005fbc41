"""What hidden attacks can do, and how to shrink it."""
