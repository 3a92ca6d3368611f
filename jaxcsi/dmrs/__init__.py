"""The PUSCH DMRS of TS 38.211 Release 18: sequence, ports, transmission and despreading."""
