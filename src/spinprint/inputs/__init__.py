"""What every reader of a user's input shares: one error, strict models, tolerant text."""
