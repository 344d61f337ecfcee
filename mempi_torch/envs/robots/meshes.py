"""Finding the meshes that a robot file names, and doing without those that cannot be read."""

import os
from collections.abc import Iterator
from pathlib import Path

import mujoco

from mempi_torch.envs.robots.notes import Notes
from mempi_torch.envs.robots.settings import listed
from mempi_torch.runtime.errors import require

_ANCESTORS = 4  # folders above the file's own, in which a ROS package is looked for
_READABLE = (".stl", ".STL", ".obj", ".OBJ")


def find_mesh(name: str, folder: Path, mesh_folder: str = "") -> Path | None:
    """A file that MuJoCo can read. An STL or OBJ beside a mesh of another format stands in for it."""
    for place in _places(name.replace("\\", "/"), folder, mesh_folder):
        for path in (place, *(place.parent / (place.stem + suffix) for suffix in _READABLE)):
            if os.path.isfile(path) and _is_readable(path):
                return path
    return None


def _places(name: str, folder: Path, mesh_folder: str) -> Iterator[Path]:
    scheme, _, rest = name.rpartition("://")
    if scheme in ("package", "model"):
        for root in (folder, *folder.parents[:_ANCESTORS]):
            yield from (root / rest, root / rest.partition("/")[2])
    else:
        yield from (folder / mesh_folder / rest, folder / rest, folder.parent / rest)
    for near in (folder / mesh_folder, folder / "meshes", folder.parent / "meshes"):
        yield near / Path(rest).name


def _is_readable(path: Path) -> bool:
    spec = mujoco.MjSpec()
    spec.add_mesh(name="trial", file=str(path), inertia=mujoco.mjtMeshInertia.mjMESH_INERTIA_SHELL)
    try:
        spec.compile()
    except ValueError:
        return False
    return True


def note_lost_meshes(names: list[str], notes: Notes) -> None:
    if names:
        files = listed(dict.fromkeys(name.replace("\\", "/").rpartition("/")[2] for name in names))
        notes.assumptions.append(
            f"meshes that are missing, or not OBJ or binary STL of up to 200,000 faces, are left out: {files}"
        )


def drop_missing_assets(spec: mujoco.MjSpec, folder: Path, notes: Notes) -> list[str]:
    """For an MJCF file, which also loses its textures. Returns the bodies that lost a colliding geom."""
    for material in spec.materials:
        material.textures = [""] * len(material.textures)
    for texture in spec.textures:
        spec.delete(texture)
    lost, bodies = {}, []
    for mesh in spec.meshes:
        if not mesh.file or os.path.isfile(folder / mesh.compiler.meshdir / mesh.file):
            continue
        mesh.name = mesh.name or Path(mesh.file).stem
        if found := find_mesh(mesh.file, folder, mesh.compiler.meshdir):
            mesh.file = str(found)
        else:
            lost[mesh.name] = mesh.file
            spec.delete(mesh)
    for geom in [geom for geom in spec.geoms if geom.meshname in lost]:
        body = geom.parent
        require(
            body.explicitinertial or body.name == "world" or geom.mass == 0 or geom.density == 0,
            f"the mesh {lost[geom.meshname]} is missing, and the mass of body {body.name!r} is worked out "
            "from it; put the mesh back, or give the body an <inertial>",
        )
        bodies += [body.name] * bool(geom.contype or geom.conaffinity)
        spec.delete(geom)
    note_lost_meshes(list(lost.values()), notes)
    return bodies
