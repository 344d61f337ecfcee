"""Reading an MJCF or URDF file into a MuJoCo spec that can still be edited."""

import re
import shlex
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from xml.etree import ElementTree

import mujoco

from mempi_torch.envs.legacy import IS_LEGACY
from mempi_torch.envs.robots.keyframes import Home
from mempi_torch.envs.robots.limits import mend_limits
from mempi_torch.envs.robots.meshes import drop_missing_assets
from mempi_torch.envs.robots.notes import Notes
from mempi_torch.envs.robots.saved_text import decoded, with_decimal_points
from mempi_torch.envs.robots.settings import unused
from mempi_torch.envs.robots.urdf import driven_joints, urdf_spec
from mempi_torch.runtime.errors import MempiError, require
from mempi_torch.runtime.notices import without_mujoco_warnings

EXAMPLE = Path(__file__).with_name("rotary_pendulum.xml")
_XACRO = re.compile(r"<xacro:|\$\{|\$\((?:arg|eval) ")


class RobotFile:
    """path: a file, or `example` for the one that ships with the package.

    spec: with a name for each body, joint, actuator and sensor.
    bare: the bodies that lost a colliding mesh.
    driven: the joints that a URDF says have motors, though not how strong.
    names_world: whether a URDF says how it is joined to the world.
    pinned: the joints whose two limits are the same, with that position.
    legacy: whether to declare it as it was for a stored run; see `as_recorded`.
    """

    def __init__(self, path: str | Path) -> None:
        self.path = (
            EXAMPLE if str(path) == "example" and not Path(path).is_file() else Path(path).expanduser()
        )
        require(self.path.is_file(), f"{path}: no such file; give an MJCF or URDF file, or `example`")
        self.notes, folder = Notes(), self.path.resolve().parent
        self.driven: list[str] = []
        self.names_world, self.legacy = False, IS_LEGACY.get()
        with self._blamed():
            text = with_decimal_points(decoded(self.path.read_bytes(), self.notes, self.legacy), self.notes)
            require(bool(text.strip()), "it is empty")
            root = re.search(r"<(?![?!])([\w:.-]+)", text)
            kind = root[1] if root else ""
            self.is_urdf = kind == "robot"
            if self.is_urdf:
                require(not _XACRO.search(text), _xacro_remedy(self.path, text))
                robot = _parsed(text)
                self.spec, self.bare = urdf_spec(robot, folder, self.notes, self.legacy)
                self.driven = driven_joints(robot)
                self.names_world = robot.find("link[@name='world']") is not None
            else:
                require(kind != "sdf", "this is SDF, which MuJoCo cannot read; export the robot as URDF")
                require(kind == "mujoco", "this is neither MJCF (<mujoco>) nor URDF (<robot>)")
                self.spec = _mjcf_spec(text if self.legacy else _with_rated_volts(text), self.path.resolve())
                self.bare = drop_missing_assets(self.spec, folder, self.notes)
            self._words = " ".join(" ".join(_with_includes(text, (folder,))).split())
            self.spec.compiler.fusestatic = self.spec.compiler.discardvisual = False
            self._name_everything()
            self.pinned = {} if self.legacy else mend_limits(self.spec, self.notes)
            self._home = Home(self.spec, self.notes, self.legacy)

    def __deepcopy__(self, _: object) -> "RobotFile":
        """Nothing changes it once a simulator is built, so that simulator's copies share it."""
        return self

    def checksum(self) -> int:
        """Of the file, those that it includes, and its meshes. Comments and line ends do not count."""
        checksum, folder = zlib.crc32(self._words.encode()), self.path.resolve().parent
        for mesh in self.spec.meshes:
            if (path := folder / mesh.compiler.meshdir / mesh.file).is_file():
                checksum = zlib.crc32(path.read_bytes(), checksum)
        return checksum

    def compiled(self, spec: mujoco.MjSpec | None = None) -> mujoco.MjModel:
        with self._blamed():
            return self._home.written_into((self.spec if spec is None else spec).compile())

    @contextmanager
    def _blamed(self) -> Iterator[None]:
        try:
            with without_mujoco_warnings():
                yield
        except RecursionError as error:
            raise MempiError(f"{self.path}: its joints form a loop, or too long a chain") from error
        except UnicodeDecodeError as error:
            raise MempiError(
                f"{self.path}: a file that it includes is not UTF-8; save it as UTF-8"
            ) from error
        except (ValueError, mujoco.FatalError) as error:
            message = re.sub(r"^(XML )?Error: ", "", "; ".join(str(error).strip().splitlines()))
            if self.__dict__.get("is_urdf"):  # MuJoCo counts the lines of the mended text
                message = re.sub(r", line \d+", "", message)
            raise MempiError(f"{self.path}: {message}") from error

    def _name_everything(self) -> None:
        """One without a name is called after what it acts on or measures, or else by its number."""
        spec = self.spec
        groups = {"body": spec.bodies, "joint": spec.joints, "motor": spec.actuators, "sensor": spec.sensors}
        for kind, parts in groups.items():
            taken = {part.name for part in parts}
            for index, part in enumerate(parts):
                if not part.name:
                    own = getattr(part, "target", "") or getattr(part, "objname", "")
                    part.name = unused(own or f"{kind}{index}", taken)
                    taken.add(part.name)


def _xacro_remedy(path: Path, text: str) -> str:
    """Unlike xacro itself, xacrodoc finds a package without ROS, by the package.xml in a folder above."""
    output = path.with_name(unused("robot", {one.stem for one in path.parent.glob("robot*.urdf")}) + ".urdf")
    command = shlex.join(["xacrodoc", str(path), "-o", str(output)])
    remedy = f"this is a xacro template, not yet a URDF; run `pip install xacrodoc`, then `{command}`"
    return f"{remedy}, and give that file" + "; if it cannot find a package, add -p NAME:=FOLDER" * (
        "$(find" in text
    )


def _parsed(text: str) -> ElementTree.Element:
    require("<!ENTITY" not in text, "it declares XML entities, which are not read; write their values out")
    # Gazebo's and Drake's tags and attributes often have a prefix that the file never declares.
    plain = re.sub(r"""\sxmlns\s*=\s*["'][^"']*["']""", "", text)
    plain = re.sub(r"""(</?\w+|\s\w+(?=:\w+\s*=\s*["'])):(?=\w)""", r"\1_", plain)
    try:
        return ElementTree.fromstring(plain)
    except ElementTree.ParseError as error:
        raise MempiError(f"not well-formed XML: {error}") from error


def _with_rated_volts(text: str) -> str:
    """A <dcmotor>'s nominal voltage as its ctrlrange, unless it has one. MuJoCo drops that voltage."""
    if re.search(r"<(dcmotor|general)\b[^>]*\b(ctrlrange|input)\s*=", text):  # which others may inherit
        return text
    rated = r"""(<dcmotor\b[^>]*)(\bnominal\s*=\s*["']\s*([1-9][\d.]*)\s)"""
    return re.sub(rated, r'\1ctrlrange="-\3 \3" \2', text)


def _mjcf_spec(text: str, path: Path) -> mujoco.MjSpec:
    """As if the decoded text were a file beside the real one, so that MuJoCo finds what it includes."""
    name = f"{path.name}.xml"
    return mujoco.MjSpec.from_file(str(path.with_name(name)), include={name: text.encode()})


def _with_includes(text: str, folders: tuple[Path, ...]) -> Iterator[str]:
    """folders: those of the files that led here, any of which a name may be relative to."""
    yield text
    for name in re.findall(r"""<(?:include|model)\b[^>]*\bfile\s*=\s*["']([^"']+)""", text):
        for path in [folder / name for folder in folders if (folder / name).is_file()][:1]:
            yield from _with_includes(decoded(path.read_bytes(), Notes(), False), (*folders, path.parent))
