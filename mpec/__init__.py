from mpec.algebra import templates
from mpec.equilibrium.model import LawOfMotion, Model, Ranking
from mpec.equilibrium.solve import solve
