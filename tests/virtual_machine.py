"""Debian's kernel in QEMU, under software emulation and with no network device.

The guest sees this machine's files and cannot change them. It runs this file, which calls the functions of
a folder's modules as the host asks for them, with a line of JSON each way.
"""

import importlib
import json
import os
import select
import shlex
import shutil
import subprocess
import sys
import time
import traceback
from contextlib import contextmanager
from pathlib import Path

BUILT = Path(__file__).parents[1] / "build" / "vm"
QEMU = "qemu-system-x86_64"
BOOT_SECONDS = 120
# While the guest works, its clock counts instructions, of 2**shift ns each. So it sees a steady processor,
# however long QEMU takes to translate code and whatever else this machine does.
CLOCK_SHIFT = 0
# QEMU translates code once for each address that it runs at, so libraries must stay where they are.
QUICKER = "norandmaps mitigations=off init_on_alloc=0 audit=0 apparmor=0"


def lacks():
    """Why the virtual machine cannot run here, if it cannot."""
    if not (BUILT / "built").exists() or not shutil.which(QEMU):
        return "QEMU or Debian's kernel is missing: scripts/build-vm fetches them, on Debian for x86-64"
    return None


class Guest:
    def __init__(self, qemu, console):
        self._qemu, self._console = qemu, console

    def call(self, name, *arguments, seconds):
        """The value of `module.function` in the guest. One that outlasts `seconds` ends the guest."""
        self.say(json.dumps([name, arguments]))
        reply = json.loads(self.hear(name, seconds))
        assert "value" in reply, f"in the guest:\n{reply['error']}"
        return reply["value"]

    def say(self, line):
        assert self._qemu.poll() is None, f"the guest has ended:\n{self._last_words()}"
        self._qemu.stdin.write(f"{line}\n".encode())

    def hear(self, step, seconds):
        line, deadline = b"", time.monotonic() + seconds
        while not line.endswith(b"\n"):
            if not select.select([self._qemu.stdout], [], [], max(deadline - time.monotonic(), 0))[0]:
                self._qemu.kill()
                self._qemu.wait()
                raise AssertionError(f"{step} took more than {seconds} s:\n{self._last_words()}")
            more = self._qemu.stdout.read(65536)
            assert more, f"the guest ended during {step}:\n{self._last_words()}"
            line += more
        return line

    def _last_words(self):
        return self._console.read_text(errors="replace")[-4000:]


def _start_command(steps):
    environment = {
        "PATH": f"{Path(sys.executable).parent}:/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin",
        "HOME": "/run",
        "LANG": "C.UTF-8",
        "PYTHONPATH": str(steps / "stand_ins"),  # compiling would take minutes here, and changes no result
        "OPENBLAS_NUM_THREADS": "1",
    }
    if sys.version_info < (3, 12):  # Mininet imports distutils, and setuptools' copy takes seconds here
        environment["SETUPTOOLS_USE_DISTUTILS"] = "stdlib"
    commands = [
        "mkdir -p /lib/modules /run/mount",  # as on any machine that has run `mount` since it booted
        f'ln -sfn {shlex.quote(str(BUILT / "modules"))} "/lib/modules/$(uname -r)"',
        "ip link set lo up",
        shlex.join([sys.executable, __file__, str(steps)]),
        "exit",  # so the shell stays, and reaps orphans
    ]
    exports = shlex.join(f"{name}={value}" for name, value in environment.items())
    return "; ".join([f"export {exports}", *commands])


@contextmanager
def booted(steps, folder):
    """Yield a `Guest` that can call the modules in the folder `steps`. Its console is kept in `folder`."""
    console = folder / "console.log"
    argv = [
        *("nice", "-n", "-15", "setpriv", "--pdeathsig", "KILL", QEMU),  # so that it wakes on time
        *("-accel", "tcg", "-cpu", "Nehalem", "-smp", "1", "-m", "2G", "-nic", "none"),
        *("-icount", f"shift={CLOCK_SHIFT}"),
        *("-nodefaults", "-display", "none", "-no-reboot", "-serial", "file:/dev/stderr"),
        *("-kernel", BUILT / "vmlinuz", "-initrd", BUILT / "initrd"),
        *("-append", f"console=ttyS0 quiet panic=-1 {QUICKER}"),
        *("-virtfs", "local,path=/,mount_tag=host,security_model=none,readonly=on,multidevs=remap"),
        *("-chardev", "stdio,id=line", "-device", "virtio-serial", "-device", "virtserialport,chardev=line"),
    ]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
    with console.open("ab") as log, subprocess.Popen(argv, stderr=log, **pipes) as qemu:
        try:
            guest = Guest(qemu, console)
            guest.hear("booting", BOOT_SECONDS)
            guest.say(_start_command(steps))
            guest.hear("starting Python", BOOT_SECONDS)
            yield guest
        finally:
            qemu.kill()


def _serve(steps):
    os.set_inheritable(3, False)
    sys.path.insert(0, str(steps))
    with open(3, "rb", closefd=False) as requests, open(3, "w", buffering=1, closefd=False) as replies:
        print(file=replies)
        for request in requests:
            name, arguments = json.loads(request)
            module, function = name.split(".")
            try:
                reply = json.dumps({"value": getattr(importlib.import_module(module), function)(*arguments)})
            except Exception:
                reply = json.dumps({"error": traceback.format_exc()})
            print(reply, file=replies)


if __name__ == "__main__":
    _serve(sys.argv[1])
