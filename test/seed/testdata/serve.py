"""Imports cloud-init once, and then runs each script that it is asked for in a new process, with a /run of its own.

A request is a line of JSON, [script, folder]. The answer is one with the script's exit code and what it printed.
"""
import ctypes
import json
import os
import runpy
import sys
import tempfile
import traceback

import jsonschema  # cloud-init imports it late
from cloudinit import distros, handlers, helpers, sources, user_data
from cloudinit.config import schema
from cloudinit.handlers import cloud_config, jinja_template, shell_script
from cloudinit.net import netplan, network_manager, network_state, sysconfig

CLONE_NEWNS = 0x20000
libc = ctypes.CDLL(None, use_errno=True)


def run(script, folder):
    if libc.unshare(CLONE_NEWNS) != 0 or libc.mount(b"none", b"/run", b"tmpfs", 0, None) != 0:
        raise OSError(ctypes.get_errno(), "could not mount a new /run")
    sys.argv = [script, folder]
    runpy.run_path(script, run_name="__main__")
    sys.stdout.flush()


for request in sys.stdin:
    with tempfile.TemporaryFile("w+") as stdout, tempfile.TemporaryFile("w+") as stderr:
        child = os.fork()
        if child == 0:
            os.dup2(stdout.fileno(), 1)
            os.dup2(stderr.fileno(), 2)
            try:
                run(*json.loads(request))
            except BaseException:
                traceback.print_exc()
                os._exit(1)
            os._exit(0)
        code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
        stdout.seek(0)
        stderr.seek(0)
        print(json.dumps({"code": code, "stdout": stdout.read(), "stderr": stderr.read()}), flush=True)
