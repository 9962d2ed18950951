"""The home's side: sizing, planning, device drivers and the gateway daemon."""
