"""The routes under /api/v1. Each module holds one subject: its models, its queries and its routes."""
