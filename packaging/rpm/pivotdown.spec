# scripts/package fills in the capitals, and brings the files ready to be packed.
%global debug_package %{nil}
%global __os_install_post %{nil}
%global _build_id_links none
%global _buildhost localhost
%global _binary_payload w6.gzdio
%global use_source_date_epoch_as_buildtime 1
%global clamp_mtime_to_source_date_epoch 1

Name:        pivotdown
Version:     @VERSION@
Release:     @REVISION@
Summary:     Shutdown that releases every mount and device
License:     (MIT OR Apache-2.0) AND MIT AND BSD-2-Clause AND BSD-3-Clause AND 0BSD AND Zlib AND bzip2-1.0.6 AND LGPL-2.1-or-later
Packager:    @MAINTAINER@
# The scripts for each initramfs generator need only that generator's own shell.
AutoReqProv: no
Requires:    /bin/sh

%description
@DESCRIPTION@

%install
cp -a "@TREE@/usr" "%{buildroot}"

%post
if [ -d /run/systemd/system ]; then
    systemctl daemon-reload || true
fi
# An upgrade does not undo the administrator's `pivotdown uninstall`.
if [ "$1" = 1 ] || [ -e /var/lib/pivotdown/installed.json ]; then
    /usr/bin/pivotdown install || echo "pivotdown is not in force: see pivotdown(8)" >&2
fi

%preun
# If this fails the package stays, since the others would not have their job back.
if [ "$1" = 0 ]; then
    /usr/bin/pivotdown uninstall
fi

%postun
if [ "$1" = 0 ]; then
    rm -rf /var/lib/pivotdown /run/pivotdown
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
# Their owners may not be installed, so these folders are ours too.
/usr/lib/dracut
/usr/lib/initcpio
/usr/share/initramfs-tools
/usr/share/bash-completion
/usr/share/fish
/usr/share/zsh
