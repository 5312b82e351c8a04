"""What a user is handed: tables, contrasts, remarks and predictions."""
