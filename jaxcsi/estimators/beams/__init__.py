"""The filter over frequency in each beam, which the joint and learned estimators end in."""
