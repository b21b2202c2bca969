// Every geometry, under the name that the launcher asks for.
#pragma once
#include "crossing.h"
#include "lattice.h"
#include "mask.h"
#include "mesh.h"
#include "pack.h"
#include "pore.h"

using Disc = Pore<2, 2>;
using Ball = Pore<3, 3>;
using Capped = Pore<3, 2>;
using Box = Pore<3, 0>;
using Discs = Pack<2>;
using Balls = Pack<3>;

#define GEOMETRIES(X) \
    X(Open) X(Disc) X(Ball) X(Capped) X(Box) X(Lattice) X(Crossing) X(Discs) X(Balls) X(Mask) X(Mesh)
