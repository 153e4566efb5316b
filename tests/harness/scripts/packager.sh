# shellcheck shell=sh
# After build-root.sh: builds, installs and tests a dynamic executable.
as_packager rustc --version
as_packager make LINKAGE=dynamic DECODERS=system PROFILE=dev
as_packager make --silent install DESTDIR=/host/staged PREFIX=/usr
# A failure here fails one test, and leaves the executable to the others.
as_packager make check LINKAGE=dynamic DECODERS=system PROFILE=dev >/host/check.log 2>&1 ||
    echo "make check failed" >>/host/check.log
