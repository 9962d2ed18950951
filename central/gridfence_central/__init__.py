"""The operator's side: feeder model, envelope allocation and the compliance service."""
