# 3GPP TR 38.901 clustered delay line. Needs Sionna.
defaults:
  - umi
  - _self_

model: cdl_c # cdl_a to cdl_e
delay_spread: 300.0e-9
