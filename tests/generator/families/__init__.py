"""Each module is one family of problems, and joins the generator by being here. It defines

KIND        the heading under which its cases are counted, such as "densities" or "rates"
WEIGHT      its share of the seeds, in about percent
QUICK       a few seeds that are quick and right without a warning, for the tests
pose(draw)  draws a problem, solves it by `draw.call`, and states what is known by `draw.claim`; see `case.Draw`
"""

import importlib
import pkgutil

FAMILIES = {
    module.name: importlib.import_module(f"{__name__}.{module.name}") for module in pkgutil.iter_modules(__path__)
}
