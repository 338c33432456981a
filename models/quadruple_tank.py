"""Four tanks and two pumps, in the setting that has a zero in the right half plane. Seconds, cm and volts.

After Johansson, "The Quadruple-Tank Process", IEEE Transactions on Control Systems Technology 8, 2000
(values as commonly quoted).
"""

from casadi import SX, inf, sqrt


def build():
    levels = ("h1", "h2", "h3", "h4")
    h1, h2, h3, h4 = (SX.sym(name) for name in levels)
    v1, v2 = SX.sym("v1"), SX.sym("v2")
    split1, split2 = SX.sym("split1"), SX.sym("split2")  # the share of each pump's flow that goes to a lower tank
    flow1, flow2 = 3.14 * v1, 3.29 * v2
    out1, out2, out3, out4 = (area * sqrt(1962 * h) for area, h in ((0.071, h1), (0.057, h2), (0.071, h3), (0.057, h4)))
    return {
        "x": [h1, h2, h3, h4],
        "u": [v1, v2],
        "p": [split1, split2],
        "ode": [
            (split1 * flow1 + out3 - out1) / 28,
            (split2 * flow2 + out4 - out2) / 32,
            ((1 - split2) * flow2 - out3) / 28,
            ((1 - split1) * flow1 - out4) / 32,
        ],
        "values": {"split1": 0.43, "split2": 0.34, "v1": 3, "v2": 3, "h1": 13, "h2": 13, "h3": 5, "h4": 5},
        "bounds": dict.fromkeys(levels, (0, inf)),
    }
