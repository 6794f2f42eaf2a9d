# Installing, and the packages. docs/setup.md says what goes where.
VERSION := $(shell sed -n 's/.*LENDFS_VERSION "\(.*\)"/\1/p' common/system/version.h)
PREFIX ?= /usr/local
# mount(8) looks for its helper in one place, and lendfs for its config. Only a prefix that belongs
# to the system reaches out to those.
SYSTEM_WIDE = $(filter /usr /usr/local,$(PREFIX:/=))
BINDIR ?= $(PREFIX)/bin
SBINDIR ?= $(if $(SYSTEM_WIDE),/usr,$(PREFIX))/sbin
SYSCONFDIR ?= $(if $(SYSTEM_WIDE),,$(PREFIX))/etc
DATADIR ?= $(PREFIX)/share
MANDIR ?= $(DATADIR)/man
DOCDIR ?= $(DATADIR)/doc/lendfs
UNITDIR ?= $(PREFIX)/lib/systemd/system
COMPLETIONDIR ?= $(DATADIR)/bash-completion/completions

MAN_PAGES := $(patsubst docs/man/%.scd,%,$(wildcard docs/man/*.scd))
UNITS := $(patsubst deploy/systemd/%.in,%,$(wildcard deploy/systemd/*.in))
# With docs/internals, to which the manual links.
DOCUMENTS := README.md CHANGELOG.md $(wildcard docs/*.md docs/*.svg docs/internals/*)
EXAMPLES := $(patsubst deploy/%,%,$(wildcard deploy/README.md deploy/systemd/*.conf \
	$(patsubst %,deploy/%/*,kubernetes slurm grafana prometheus)))
man_path = $(MANDIR)/man$(subst .,,$(suffix $1))/$1

# The one list of what is installed, for both install and uninstall. It calls the function that it
# is given with a mode, a source and a destination.
define each_file
$(call $1,755,$(BUILD)/lendfs,$(BINDIR)/lendfs)
$(call $1,755,$(BUILD)/lendfsctl,$(BINDIR)/lendfsctl)
$(call $1,755,deploy/mount.fuse.lendfs.in,$(SBINDIR)/mount.fuse.lendfs)
$(call $1,644,deploy/lendfs.conf.example,$(SYSCONFDIR)/lendfs/lendfs.conf.example)
$(call $1,644,deploy/completion.bash,$(COMPLETIONDIR)/lendfs)
$(call $1,644,deploy/completion.bash,$(COMPLETIONDIR)/lendfsctl)
$(foreach unit,$(UNITS),$(call $1,644,deploy/systemd/$(unit).in,$(UNITDIR)/$(unit)))
$(foreach page,$2,$(call $1,644,$(BUILD)/man/$(page),$(call man_path,$(page))))
$(if $2,$(call $1,644,docs/man/mount.fuse.lendfs.8,$(MANDIR)/man8/mount.fuse.lendfs.8))
$(foreach file,$(DOCUMENTS),$(call $1,644,$(file),$(DOCDIR)/$(file)))
$(foreach file,$(EXAMPLES),$(call $1,$(if $(filter slurm/%,$(file)),755,644),deploy/$(file),$(DOCDIR)/examples/$(file)))
endef

# install(1) replaces a file and never writes into it, so a running daemon is not disturbed.
define put
@$(if $(filter %.in,$2),sed 's|@BINDIR@|$(BINDIR)|g' $2 | install -D -m $1 /dev/stdin,install -D -m $1 $2) '$(DESTDIR)$3'

endef
define remove
@rm -f '$(DESTDIR)$3'

endef

man: $(addprefix $(BUILD)/man/,$(MAN_PAGES))
$(BUILD)/man/%: docs/man/%.scd
	@mkdir -p $(@D)
	scdoc <$< >$@.new && mv $@.new $@

HAVE_SCDOC = $(shell command -v scdoc)
install: all $(if $(HAVE_SCDOC),man)
	$(call each_file,put,$(if $(HAVE_SCDOC),$(MAN_PAGES)))
	@$(if $(HAVE_SCDOC),,echo 'The man pages were left out: they need scdoc (make deps FOR=build).' >&2)
	@echo 'Installed in $(DESTDIR)$(PREFIX).'

# The config and the secret stay.
uninstall:
	$(call each_file,remove,$(MAN_PAGES))
	@for folder in '$(DESTDIR)$(DOCDIR)' '$(DESTDIR)$(SYSCONFDIR)/lendfs'; do \
		[ ! -d "$$folder" ] || find "$$folder" -type d -empty -delete; done

RELEASE := lendfs-$(VERSION)
SOURCES := $(below_tools) deploy docs mk tests Makefile LICENSE $(wildcard *.md *.ini)

dist:
	@mkdir -p $(BUILD)
	@tar -czf $(BUILD)/$(RELEASE).tar.gz --owner=0 --group=0 --sort=name --exclude=__pycache__ \
		--transform='s|^|$(RELEASE)/|' $(SOURCES)

deb rpm: dist
	@mk/deps build $@
	@mk/package $@ $(VERSION) $(BUILD)

# The slow proofs of all this, in fresh Debian roots under $(ROOTS).
ROOTS ?= $(BUILD)/roots
test-install:
	@mk/deps fresh
	@tests/install/run $(ROOTS) $(STEPS)

.PHONY: man install uninstall dist deb rpm test-install
