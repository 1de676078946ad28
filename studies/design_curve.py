"""The steel area that reaches a target reliability index, from the store alone: this needs xarray, not relia_dask."""

import sys

import numpy as np
import xarray as xr

TARGET_BETA = 3.8

tree = xr.open_datatree(sys.argv[1] if len(sys.argv) > 1 else "design_curve.zarr")
auto = tree["auto"].to_dataset()
beta = auto["beta"].where(auto["status"] == "ok")

for load_cov in beta["load_cov"].values:
    curve = beta.sel(load_cov=load_cov).dropna("steel_area")
    area = np.interp(TARGET_BETA, curve, curve["steel_area"], left=np.nan, right=np.nan)
    print(f"load CoV {load_cov:.2f}: {area:.0f} mm2 of steel for beta = {TARGET_BETA}")

print(f"FORM's beta is off by at most {float(abs(tree['form']['beta'] - beta).max()):.3f}")
