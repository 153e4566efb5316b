#!/bin/sh
# Debian 13 with SELinux enforcing, laid out as system.sh lays out its directory.
# needs: system@13
# shellcheck source=tests/harness/recipes/common
. "$RECIPES/common"
cp -a "$2/tree/" tree
install_in tree selinux-policy-default policycoreutils bzip2
sed -i 's/^SELINUX=.*/SELINUX=enforcing/' tree/etc/selinux/config

# Fedora's policy differs from Debian's in two ways that reach the stage: init_t is confined, and a file
# in / is etc_runtime_t, which init_t executes without a transition.
in_tree tree bzcat /var/lib/selinux/default/active/modules/100/base/cil >stock.cil
grep -v '(typeattributeset [a-z_]*unconfined[a-z_]* (init_t ))' stock.cil >tree/base.cil
cat >tree/like_fedora.cil <<'END'
(filecon "/[^/]+" file (system_u object_r etc_runtime_t ((s0) (s0))))
(allow init_t etc_runtime_t (file (getattr open read map execute execute_no_trans)))
END
in_tree tree semodule --noreload --priority 400 --install /base.cil --install /like_fedora.cil
rm stock.cil tree/base.cil tree/like_fedora.cil
ln -s "$2/vmlinuz" "$2/version" "$2/initrd.img" .
