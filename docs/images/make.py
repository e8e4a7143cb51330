"""Draw the README's picture: python docs/images/make.py"""

from pathlib import Path

from matplotlib.figure import Figure
from PIL import Image

import dqlm

path = Path(__file__).with_name("quantiles.png")
figure = Figure((11.2, 3.8), layout="constrained")
figure.get_layout_engine().set(wspace=0.05, h_pad=0.08, w_pad=0.08)
left, right = figure.subplots(1, 2)

nile = dqlm.datasets.nile().rename("the Nile's flow")
dqlm.Model(dqlm.Trend(1)).fit(nile).plot(ax=left).set_ylabel("10⁸ m³ a year")

gas = dqlm.datasets.uk_gas().rename("UK gas use")
forecast = dqlm.Model().fit(gas).forecast(12, quantiles=dqlm.HUB_QUANTILES)
forecast.plot(ax=right, last=16).set_ylabel("million therms a quarter")

figure.savefig(path, dpi=150)
Image.open(path).convert("RGB").quantize(256, Image.Quantize.MEDIANCUT).save(path, optimize=True)
