"""The paper's estimators, SA-BCE and SA-WBCE, as corrected and as printed."""
