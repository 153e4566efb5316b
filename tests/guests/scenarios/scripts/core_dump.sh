# shellcheck shell=sh
# A core dump handler, which is a child of kthreadd, still writes to the root.

trouble() {
    printf '#!/bin/sh\nexec >/core\n: >/run/dumping\nwhile :; do echo more; done\n' >/handler
    chmod +x /handler
    echo '|/handler' >/proc/sys/kernel/core_pattern
    daemon sh -c 'ulimit -c unlimited; kill -SEGV $$'
    await test -e /run/dumping
    write_data /
}
