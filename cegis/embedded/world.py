"""The live values and the obstacles in C: a struct for the caller, and a vector for the filter."""

from cegis.arithmetic.c.source import literal
from cegis.embedded import names
from cegis.runtime.world import World
from cegis.system.model import Model


def _fields(model: Model) -> list[str]:
    """With a beginning that keeps a name apart from C's keywords and macros."""
    return [f"live_{ending}" for ending in names.endings(model.live.names)]


def declarations(model: Model) -> list[str]:
    parts, members = [], []
    for field, (low, high) in zip(_fields(model), model.live.ends, strict=True):
        members.append(f"P_real {field}; /* from {float(low):.9g} to {float(high):.9g} */")
    if stated := model.obstacles:
        speed = "the greatest that it may have" if stated.harmless else "must be 0"
        parts.append(
            f"#define P_OBSTACLES ({stated.most})\n#define P_DIMENSIONS ({stated.dimensions})\n"
            "typedef struct {\n    P_real centre[P_DIMENSIONS];\n    P_real radius;\n"
            f"    P_real speed; /* {speed} */\n}} P_obstacle;"
        )
        members += ["int count; /* of the obstacles */", "P_obstacle obstacles[P_OBSTACLES];"]
    return [
        *parts,
        "/* What each call is given besides the state. */\n#define P_HAS_WORLD 1\n"
        + "\n    ".join(["typedef struct {", *members])
        + "\n} P_world;",
    ]


def packing(model: Model) -> str:
    """`P_packed`, which lays a world out as `World.vector` does. With none, it is invalid."""
    first = len(model.live)
    lines = [f"to[{k}] = world ? world->{name} : NAN;" for k, name in enumerate(_fields(model))]
    if model.obstacles is None:
        lines.append(f"to[{first}] = 0;")
    else:
        lines += [
            "const int count = world && world->count <= P_OBSTACLES ? world->count : -1;",
            f"P_real *row = to + {first + 1};",
            f"to[{first}] = (P_real)count;",
            "for (int k = 0; k < P_OBSTACLES; k++) {",
            "    for (int i = 0; i < P_DIMENSIONS; i++) {",
            "        *row++ = k < count ? world->obstacles[k].centre[i] : 0;",
            "    }",
            "    *row++ = k < count ? world->obstacles[k].radius : 0;",
            "    *row++ = k < count ? world->obstacles[k].speed : 0;",
            "}",
        ]
    head = "static const P_real *P_packed(const P_world *world, P_real *to) {"
    return "\n    ".join([head, *lines, "return to;"]) + "\n}"


def initialiser(world: World, real: str) -> str:
    """Of a `P_world`."""
    parts = [literal(value, real) for value in world.live]
    if len(world.obstacles):
        rows = (
            [literal(value, real) for value in row]
            for row in world.obstacles[: max(int(world.count), 1)]
        )
        balls = (f"{{{{{', '.join(row[:-2])}}}, {row[-2]}, {row[-1]}}}" for row in rows)
        parts += [str(int(world.count)), "{\n    " + ",\n    ".join(balls) + "\n}"]
    return f"{{{', '.join(parts)}}}"
