"""Rolling envelopes: runs, the safe reissue, curtailment and publishing."""
