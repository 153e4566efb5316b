# `make` builds, and `make install` only copies. docs/contributing/packaging.md lists the variables.

PREFIX ?= /usr/local
BINDIR = $(PREFIX)/bin
DATADIR = $(PREFIX)/share
UNITDIR = $(PREFIX)/lib/systemd/system
PRESETDIR = $(PREFIX)/lib/systemd/system-preset
DRACUTDIR = $(PREFIX)/lib/dracut
INITCPIODIR = $(PREFIX)/lib/initcpio
INITRAMFSTOOLSDIR = $(DATADIR)/initramfs-tools
MANDIR = $(DATADIR)/man
DOCDIR = $(DATADIR)/doc/pivotdown
ZSHDIR = $(DATADIR)/zsh/site-functions

# static or dynamic
LINKAGE = static
# zstd and xz: bundled or system
DECODERS = bundled
PROFILE = release
TARGET =
CARGO ?= cargo
CARGOFLAGS ?= --locked
CARGO_TARGET_DIR ?= target
SOURCE_DATE = $(shell date -u -d "@$${SOURCE_DATE_EPOCH:-$$(date +%s)}" +%F)

# What `make` leaves for `make install`. A later `cargo build` does not change it.
BUILDDIR = $(CARGO_TARGET_DIR)/make
EXECUTABLE = $(BUILDDIR)/pivotdown

ifeq ($(filter $(LINKAGE)/$(DECODERS),static/bundled dynamic/bundled dynamic/system),)
$(error LINKAGE=$(LINKAGE) DECODERS=$(DECODERS): choose static and bundled, dynamic and bundled, or dynamic and system)
endif
ifneq ($(shell printf '%s\n' '$(BINDIR)' | grep -cx '/[[:alnum:]/._+-]*'),1)
$(error $(BINDIR) cannot stand in a unit: PREFIX must be an absolute path of letters, digits and /._+-)
endif

# The environment outranks .cargo/config.toml, which a distribution's build tools may replace.
export RUSTC_WORKSPACE_WRAPPER = $(if $(filter static,$(LINKAGE)),$(CURDIR)/scripts/rustc-static)
export CARGO_TARGET_DIR

flags = $(CARGOFLAGS) --profile $(PROFILE) $(if $(filter system,$(DECODERS)),--no-default-features)
target_flag = $(TARGET:%=--target %)
built = $(CARGO_TARGET_DIR)/$(TARGET:%=%/)$(patsubst dev,debug,$(PROFILE))/pivotdown

units = $(notdir $(wildcard packaging/systemd/*.service))
pages = $(notdir $(wildcard packaging/man/*))

# $(call files,ACTION) runs `copy` or `remove` on each file: its mode, its source and its destination.
define files
$(call $1,755,$(EXECUTABLE),$(BINDIR)/pivotdown)
$(foreach it,$(units),$(call $1,644,packaging/systemd/$(it),$(UNITDIR)/$(it)))
$(call $1,644,packaging/systemd/90-pivotdown.preset,$(PRESETDIR)/90-pivotdown.preset)
$(foreach it,$(wildcard modules/*/*),$(call $1,$(if $(filter %/run,$(it)),755,644),$(it),$(PREFIX)/lib/pivotdown/$(it)))
$(call $1,755,packaging/dracut/module-setup.sh,$(DRACUTDIR)/modules.d/99pivotdown/module-setup.sh)
$(call $1,755,packaging/initramfs-tools/pivotdown,$(INITRAMFSTOOLSDIR)/hooks/pivotdown)
$(call $1,644,packaging/mkinitcpio/install,$(INITCPIODIR)/install/pivotdown)
$(call $1,644,packaging/mkinitcpio/hook,$(INITCPIODIR)/hooks/pivotdown)
$(foreach it,$(pages),$(call $1,644,$(BUILDDIR)/share/man/$(call in_section,$(it)),$(MANDIR)/$(call in_section,$(it))))
$(call $1,644,$(BUILDDIR)/share/bash-completion/completions/pivotdown,$(DATADIR)/bash-completion/completions/pivotdown)
$(call $1,644,$(BUILDDIR)/share/fish/vendor_completions.d/pivotdown.fish,$(DATADIR)/fish/vendor_completions.d/pivotdown.fish)
$(call $1,644,$(BUILDDIR)/share/zsh/site-functions/_pivotdown,$(ZSHDIR)/_pivotdown)
$(foreach it,README.md CHANGELOG.md $(shell find docs -type f),$(call $1,644,$(it),$(DOCDIR)/$(it)))
endef

# Likewise with `link` or `remove`, for the units that have no page of their own.
define page_links
$(call $1,,pivotdown.service.8,$(MANDIR)/man8/pivotdown-collect.service.8)
$(call $1,,pivotdown.service.8,$(MANDIR)/man8/pivotdown-conflicts.service.8)
$(call $1,,pivotdown.service.8,$(MANDIR)/man8/pivotdown-emergency.service.8)
$(call $1,,pivotdown.service.8,$(MANDIR)/man8/pivotdown-timeline.service.8)
$(call $1,,pivotdown.service.8,$(MANDIR)/man8/pivotdown-guard.service.8)
$(call $1,,pivotdown-engine.8,$(MANDIR)/man8/pivotdown-engine.service.8)
endef

define newline


endef
in_section = man$(subst .,,$(suffix $1))/$1
copy = install -D -m $1 '$2' '$(DESTDIR)$3'$(newline)
link = ln -sf '$2' '$(DESTDIR)$3'$(newline)
remove = rm -f '$(DESTDIR)$3'$(newline)

.PHONY: all executable manual check install uninstall
# Cargo locks its target directory, and runs its own jobs.
.NOTPARALLEL:

all: executable manual

executable:
	rm -f '$(BUILDDIR)/pivotdown'
	$(CARGO) build $(flags) $(target_flag) --bin pivotdown
	scripts/check-linkage '$(built)' $(LINKAGE) $(DECODERS)
	install -D '$(built)' '$(BUILDDIR)/pivotdown'

manual:
	$(CARGO) run $(flags) --example manual -- '$(BUILDDIR)/share' $(SOURCE_DATE)

check:
	$(CARGO) test $(flags) $(target_flag) --no-fail-fast

install:
	@test -f '$(EXECUTABLE)' && test -d '$(BUILDDIR)/share' || \
	    { echo 'nothing is built in $(BUILDDIR): run make first' >&2; exit 1; }
	$(call files,copy)
	$(call page_links,link)
	cd '$(DESTDIR)$(UNITDIR)' && sed -i 's|/usr/bin/pivotdown|$(BINDIR)/pivotdown|g' $(units)

uninstall:
	$(call files,remove)
	$(call page_links,remove)
	for own in '$(DESTDIR)$(PREFIX)/lib/pivotdown' '$(DESTDIR)$(DRACUTDIR)/modules.d/99pivotdown' '$(DESTDIR)$(DOCDIR)'; do \
	    [ ! -d "$$own" ] || find "$$own" -type d -empty -delete || exit; \
	done
