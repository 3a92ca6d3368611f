"""The uplink data channel: transport blocks, LDPC, QAM, the slot's layout and detection."""
