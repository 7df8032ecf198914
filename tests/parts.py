"""Random decks for CalculiX: a cantilever of some element, in metres or millimetres, with what engineers add to it."""

import decks
import numpy as np

SOLIDS, SHELLS, BEAMS = ('C3D8', 'C3D8I', 'C3D20R'), ('S4', 'S8R'), ('B31', 'B32R')
PLANES, RINGS = ('CPS8', 'CPE4'), ('CAX4', 'CAX8')
FITS = {  # the elements that each addition is tried on
    'named_rigid_body': SOLIDS, 'generated_rigid_body': SOLIDS, 'kinematic_coupling': SOLIDS,
    'distributing_coupling': SOLIDS, 'tie': SOLIDS, 'equation': SOLIDS + PLANES, 'transform': SOLIDS + SHELLS,
    'point_mass': SOLIDS, 'ground_spring': SOLIDS + PLANES, 'joint': SHELLS, 'tension': SOLIDS + SHELLS,
    'nothing': SOLIDS + SHELLS + BEAMS + PLANES + RINGS,
}
CASES = [(addition, element) for addition, elements in FITS.items() for element in elements]
REFERENCE, ROTATION, SECOND = 9001, 9002, 5000


class Part:
    """The `deck` and its `preload` step, a free `node` half way along it, and the `axes` along which it can move."""

    def __init__(self, addition, element, seed):
        self.rng, self.element, self.preload = np.random.default_rng(seed), element, ''
        self.mm = self.rng.choice([1, 1e-3])
        self.size = self.mm * self.rng.uniform(0.8, 1.2, 3) * [200, 20, 10]
        self.cells, self.fold = int(self.rng.integers(12, 16)) * 2, self.size[1] * (addition == 'joint')
        self.deck, self.ids = self._mesh()
        self.node = self.ids[(self.cells, 0, 0)[:len(next(iter(self.ids)))]]
        self.axes = 'y' if element in RINGS else 'xy' if element in PLANES else 'xyz'
        self.deck += getattr(self, addition)()
        if self.mm != 1:
            self.deck = self.deck.replace('\n210000.,', '\n2.1e11,').replace('\n7.85e-9\n', '\n7850.\n')

    def _mesh(self):
        length, width, height = self.size
        if self.element in SOLIDS:
            return decks.solid(self.element, (self.cells, 2, 2), lambda *point: self.size * point)
        if self.element in BEAMS:
            return decks.beam(self.element, self.cells, lambda x: (length * x, width * x, 0), round(height, 6))
        bore, thickness = width * (self.element in RINGS), round(height / 5, 6)
        return decks.sheet(self.element, (self.cells, 2),
                           lambda x, y: (bore + length * x, width * y, self.fold * max(y - 0.5, 0)), thickness)

    def _extra_nodes(self):
        x, y, z = self.size * self.rng.uniform(0.9, 1.1, 3)
        return f'*NODE\n{REFERENCE},{x:.6f},{y:.6f},{z:.6f}\n'

    def _payload(self):
        return decks.nset('PAYLOAD', [node for steps, node in self.ids.items() if steps[0] >= 2 * self.cells - 8])

    def _end_face(self):
        return '*SURFACE,NAME=END\n' + ''.join(f'{4 * self.cells - k},S4\n' for k in range(4))

    def _coupling(self, kind):
        return (f'{self._extra_nodes()}{self._end_face()}*COUPLING,REF NODE={REFERENCE},SURFACE=END,'
                f'CONSTRAINT NAME=C\n*{kind}\n1,3\n')

    def _corner(self):
        return self.ids[(2 * self.cells, 4, 4)[:len(next(iter(self.ids)))]]

    def nothing(self):
        return ''

    joint = nothing

    def named_rigid_body(self):
        return (f'{self._payload()}{self._extra_nodes()}{ROTATION},0,0,0\n'
                f'*RIGID BODY,NSET=PAYLOAD,REF NODE={REFERENCE},ROT NODE={ROTATION}\n')

    def generated_rigid_body(self):
        return f'{self._payload()}*RIGID BODY,NSET=PAYLOAD\n'

    def kinematic_coupling(self):
        return self._coupling('KINEMATIC')

    def distributing_coupling(self):
        return self._coupling('DISTRIBUTING')

    def tie(self):
        """A smaller block of one element, whose face is tied to the end."""
        corners = [self.size * (np.array([1, 0.1, 0.1]) + np.multiply(p, [0.05, 0.4, 0.4])) for p in decks.CORNERS]
        nodes = ''.join(f'{SECOND + k},{x:.7f},{y:.7f},{z:.7f}\n' for k, (x, y, z) in enumerate(corners))
        return (f'*NODE\n{nodes}*ELEMENT,TYPE=C3D8,ELSET=EALL\n{SECOND},' + ','.join(str(SECOND + k) for k in range(8))
                + f'\n{self._end_face()}*SURFACE,NAME=BLOCK\n{SECOND},S6\n*TIE,NAME=T\nBLOCK,END\n')

    def equation(self):
        other = self.ids[(2 * self.cells - 6, 4, 4)[:len(next(iter(self.ids)))]]
        return f'*EQUATION\n2\n{self._corner()},2,1.,{other},2,-1.\n'

    def transform(self):
        return '*TRANSFORM,NSET=TIP,TYPE=R\n1,1,1,-1,1,0\n'

    def point_mass(self):
        mass = 1e-4 if self.mm == 1 else 0.1
        return f'*ELEMENT,TYPE=MASS,ELSET=LUMP\n{SECOND},{self._corner()}\n*MASS,ELSET=LUMP\n{mass}\n' + (
            '*ELSET,ELSET=SHAKEN\nEALL,LUMP\n')

    def ground_spring(self):
        return (f'*ELEMENT,TYPE=SPRING1,ELSET=MOUNT\n{SECOND},{self._corner()}\n*SPRING,ELSET=MOUNT\n2\n'
                f'{300 / self.mm:.1f}\n')

    def tension(self):
        force = 100. if self.element in SOLIDS else 5.
        self.preload = f'*STEP\n*STATIC\n*CLOAD\nTIP,1,{force}\n*END STEP\n'
        return ''

    def shaken(self, axis):
        """The load that a base acceleration of 1 along this axis is for CalculiX."""
        elements = 'SHAKEN' if 'ELSET=SHAKEN' in self.deck else 'EALL'
        return f'*DLOAD\n{elements},GRAV,1.,' + ','.join(str(-1 * (a == axis)) for a in 'xyz')
