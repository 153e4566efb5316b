# scripts/package fills in the capitals. The spec builds from source, unless the macro `prebuilt`
# names a tree to pack, as it does for the project's own static package.
%global units pivotdown.service pivotdown-collect.service
%{!?make_variables: %global make_variables LINKAGE=dynamic}
# The release profile strips the executable.
%global debug_package %{nil}
%global _build_id_links none
%if %{defined prebuilt}
%global __os_install_post %{nil}
%global _buildhost localhost
%global _binary_payload w6.gzdio
%global use_source_date_epoch_as_buildtime 1
%global clamp_mtime_to_source_date_epoch 1
%endif
# The scripts for each initramfs generator need only that generator's own shell.
%global __requires_exclude_from ^/usr/(lib/dracut|lib/initcpio|share)/
%global __brp_mangle_shebangs %{nil}

Name:        pivotdown
Version:     @VERSION@
Release:     @REVISION@%{!?prebuilt:%{?dist}}
Summary:     Shutdown that releases every mount and device
License:     (MIT OR Apache-2.0) AND MIT AND BSD-2-Clause AND BSD-3-Clause AND 0BSD AND Zlib AND bzip2-1.0.6 AND LGPL-2.1-or-later
Packager:    @MAINTAINER@
%if %{defined prebuilt}
AutoReqProv: no
Requires:    /bin/sh
%else
Source0:     pivotdown-%{version}.tar.gz
# The output of `cargo vendor` and of scripts/notices.
Source1:     pivotdown-%{version}-vendor.tar.gz
BuildRequires: cargo, rust >= @RUST_VERSION@, gcc, make, binutils
%endif

%description
@DESCRIPTION@

%if %{defined prebuilt}
%install
cp -a "%{prebuilt}/usr" "%{buildroot}"
%else
%prep
%setup -q -a 1
cat >>.cargo/config.toml <<'END'

[source]
crates-io.replace-with = "vendored"
vendored.directory = "vendor"
END

%build
make CARGOFLAGS='--locked --offline' %{make_variables}

%check
make check CARGOFLAGS='--locked --offline' %{make_variables}

%install
make install DESTDIR="%{buildroot}" PREFIX=/usr %{make_variables}
install -m 644 NOTICES "%{buildroot}/usr/share/doc/pivotdown"
install -D -m 644 -t "%{buildroot}/usr/share/licenses/pivotdown" LICENSE-*
%endif

# These do what systemd's macros do, without needing them where the package is built.
%post
if [ "$1" = 1 ] && command -v systemctl >/dev/null; then
    systemctl --no-reload preset %{units} || true
fi
/usr/bin/pivotdown install --upgrade || echo "pivotdown may not be active: see pivotdown check" >&2
# Never a restart: stopping it runs the restore.
if [ "$1" = 1 ] && [ -d /run/systemd/system ] && systemctl --quiet is-enabled pivotdown.service; then
    systemctl start pivotdown.service || true
fi

%preun
# A removal must not fail. The record may be a later release's, and it can do without.
if [ "$1" = 0 ]; then
    /usr/bin/pivotdown uninstall ||
        { rm -f /var/lib/pivotdown/installed.json && /usr/bin/pivotdown uninstall; } ||
        echo "pivotdown is being removed, but the above is left" >&2
fi

%postun
if [ "$1" = 0 ]; then
    # The drop-ins disable dracut's unit and its like, and are left if pivotdown could not run.
    rm -rf /var/lib/pivotdown /run/pivotdown /run/systemd/system/*.d/zz-pivotdown.conf || true
    [ ! -d /run/systemd/system ] || systemctl daemon-reload || true
fi

%files
%defattr(-,root,root,-)
%license /usr/share/licenses/pivotdown
%doc /usr/share/doc/pivotdown
%doc /usr/share/man/man[58]/*
/usr/bin/pivotdown
/usr/lib/pivotdown
/usr/lib/systemd/system/*
/usr/lib/systemd/system-preset/*
# Their owners may not be installed, so these directories are ours too.
/usr/lib/dracut
/usr/lib/initcpio
/usr/share/initramfs-tools
/usr/share/bash-completion
/usr/share/fish
/usr/share/zsh
