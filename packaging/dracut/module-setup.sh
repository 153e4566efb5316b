#!/bin/bash
# Installed as /usr/lib/dracut/modules.d/99pivotdown/module-setup.sh.

check() {
    command -v pivotdown >/dev/null || return 1
    # Only on request: dracut --add pivotdown
    return 255
}

depends() {
    echo base
}

install() {
    # Only root may read dracut's images, but a generic one may be copied anywhere.
    pivotdown pack ${hostonly:+--secrets} --dest "${initdir:?}" >/dev/null || exit 1
}
