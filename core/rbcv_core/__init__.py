"""What the builder and the service share: models, estimators and the bundle format."""
