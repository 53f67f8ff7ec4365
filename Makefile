# make              ./p2pcache; by hand, cc -O2 -pthread -o p2pcache p2pcache.c sha1.c
# make run          start a node
# make install      into PREFIX (/usr/local), under DESTDIR; make uninstall takes it out
# make windows      p2pcache.exe, for 32-bit Windows XP and everything later
# make usb          the folder usb/, to copy onto a stick
# make dist         the source tarball
# make deb          a package for Debian and its kin; DEBFULLNAME and DEBEMAIL name its maintainer
# make test         the quick tests, with assertions on; T='word ...' picks any tests by name
# make test-slow    the others, which drive real browsers and package tools
# make test-BUILD   all of them, against native, asan, tsan, x86_64, i686, aarch64, arm or win64
# make test-boot    installs on a Debian machine under qemu; needs root, debootstrap,
#                   qemu-system-x86, dosfstools and mtools
# make BUILD        just that build, in .build/BUILD/
# make released     the releases, from the git history, in .build/released/COMMIT/
# make lint, format, bench, experiments, fuzz, chaos, coverage, test/sim, clean

CFLAGS ?= -O2 -Wall -Wextra
PREFIX ?= /usr/local
PYTHON ?= python3

SOURCES = p2pcache.c sha1.c
HEADERS = sha1.h ini.h
VERSION = $(shell sed -n 's/^.define VERSION "\(.*\)".*/\1/p' p2pcache.c)
TARBALL = p2pcache-$(VERSION).tar.gz

.DELETE_ON_ERROR:
.SUFFIXES:
.PHONY: all run install uninstall windows usb dist deb clean test lint format
.PHONY: bench experiments fuzz chaos coverage

all: p2pcache

p2pcache: $(SOURCES) $(HEADERS)
	$(CC) $(CPPFLAGS) $(CFLAGS) -pthread $(LDFLAGS) -o $@ $(SOURCES) $(LDLIBS)

run: p2pcache
	./p2pcache run

# A key or a configuration in usb/ stays, and so does the folder then.
clean:
	rm -rf .build p2pcache p2pcache.exe p2pcache-*.tar.gz p2pcache_*.deb test/sim
	rm -f usb/p2pcache.exe usb/p2pcache-linux-* usb/linux.sh usb/README.txt usb/*.example
	rmdir usb 2>/dev/null || true
	rm -rf test/__pycache__ test/*/__pycache__ test/*/*/__pycache__

# ---- Other builds ------------------------------------------------------------------------------
# Each has a folder in .build/, a compiler with its flags, and the Debian packages that it needs.

# SMALL keeps a binary under 600 KB. Unlike -Os, it leaves the cipher and the checksum their speed.
# For the builds that have -Os too, that is not enough.
SMALL    = -O2 -Wall -Wextra -fno-inline-functions -fno-inline-small-functions -fno-ipa-cp \
           -fno-partial-inlining -fno-optimize-strlen -freorder-blocks-algorithm=simple \
           -falign-functions=1 -falign-jumps=1 -falign-labels=1 -fno-asynchronous-unwind-tables \
           -ffunction-sections -fdata-sections -Wl,--gc-sections
ASSERTS  = -DP2PCACHE_ASSERTS
SANITIZE = -O1 -g -fno-omit-frame-pointer -pthread $(ASSERTS)
ALONE    = -static -fno-pie -no-pie -pthread
HARDENED = -D_FORTIFY_SOURCE=2 -fstack-protector-strong -fPIE -pie -Wl,-z,relro,-z,now
NO_SSE   = -march=i686 -mtune=generic -mno-sse
XP       = -Wl,--major-os-version,5,--minor-os-version,1 \
           -Wl,--major-subsystem-version,5,--minor-subsystem-version,1
WINDOWS  = -static -Wl,--dynamicbase,--nxcompat,--no-insert-timestamp
DLLS     = -lws2_32 -ladvapi32 -lshell32 -lwininet -luser32

# arm is ARMv5 without floating point, so it runs on every Raspberry Pi, the first and the Zero too.
# On aarch64, relro would pad the file by up to 64 KB.
cc.native   = $(CC) $(CPPFLAGS) $(CFLAGS) -O1 -g -pthread $(ASSERTS)
cc.asan     = clang $(SANITIZE) -fsanitize=address,undefined -fno-sanitize-recover=all
cc.tsan     = clang $(SANITIZE) -fsanitize=thread
cc.fuzz     = $(cc.asan) -fsanitize=fuzzer
cc.coverage = gcc -O0 -g -pthread --coverage -fprofile-update=atomic -fprofile-abs-path $(ASSERTS)
cc.x86_64   = x86_64-linux-musl-gcc $(SMALL) $(ALONE)
cc.i686     = i386-linux-musl-gcc $(SMALL) -Os $(NO_SSE) $(ALONE)
cc.aarch64  = aarch64-linux-musl-gcc $(SMALL) -Os -fomit-frame-pointer $(ALONE) -Wl,-z,norelro
cc.arm      = arm-linux-musleabi-gcc $(SMALL) -Os $(ALONE)
cc.deb      = $(CC) $(CPPFLAGS) $(CFLAGS) $(HARDENED) -s -pthread
cc.win32    = i686-w64-mingw32-gcc $(SMALL) -fno-data-sections -fno-tree-ch -fno-thread-jumps \
              -falign-loops=1 $(WINDOWS) $(NO_SSE) $(XP)
cc.win64    = x86_64-w64-mingw32-gcc -O2 -Wall -Wextra $(WINDOWS) -s

musl_for          = musl-dev:$1 (after dpkg --add-architecture $1 and apt update)
packages.native   = gcc
packages.asan     = clang libclang-rt-dev
packages.tsan     = clang libclang-rt-dev
packages.fuzz     = clang libclang-rt-dev
packages.coverage = gcc
packages.x86_64   = musl-tools
packages.i686     = gcc-i686-linux-gnu $(call musl_for,i386)
packages.aarch64  = gcc-aarch64-linux-gnu $(call musl_for,arm64)
packages.arm      = gcc-arm-linux-gnueabi $(call musl_for,armel)
packages.deb      = gcc
packages.win32    = gcc-mingw-w64-i686-win32
packages.win64    = gcc-mingw-w64-x86-64-win32

# $(call prepare,BUILD) sees that the compiler works, and makes the folder of $@.
define prepare
@$(firstword $(cc.$1)) --version >/dev/null 2>&1 || { \
    echo "The $1 build needs $(firstword $(cc.$1)). On Debian: apt install $(packages.$1)" >&2; \
    exit 1; }
@mkdir -p $(@D)
endef

# $(call compile,BUILD) starts the command that makes $@.
define compile
$(call prepare,$1)
$(cc.$1) -o $@
endef

.build/%/p2pcache: $(SOURCES) $(HEADERS) Makefile
	$(call compile,$*) $(SOURCES)

.build/%/p2pcache.exe: $(SOURCES) $(HEADERS) Makefile .build/%/resources.o
	$(call compile,$*) $(SOURCES) $(@D)/resources.o $(DLLS)

# Without a manifest, Windows redirects a program's writes and claims to be an older version.
# The systems are Vista, 7, 8, 8.1, and 10 with 11.
define MANIFEST
<?xml version="1.0" encoding="UTF-8" standalone="yes"?>
<assembly xmlns="urn:schemas-microsoft-com:asm.v1" manifestVersion="1.0">
  <assemblyIdentity type="win32" name="p2pcache" version="$(VERSION_4)"/>
  <trustInfo xmlns="urn:schemas-microsoft-com:asm.v3">
    <security>
      <requestedPrivileges>
        <requestedExecutionLevel level="asInvoker" uiAccess="false"/>
      </requestedPrivileges>
    </security>
  </trustInfo>
  <compatibility xmlns="urn:schemas-microsoft-com:compatibility.v1">
    <application>
      <supportedOS Id="{e2011457-1546-43c5-a5fe-008deee3d3f0}"/>
      <supportedOS Id="{35138b9a-5d96-4fbd-8e2d-a2440225f93a}"/>
      <supportedOS Id="{4a2f28e3-53b9-4441-ba9c-d69d4a4a6e38}"/>
      <supportedOS Id="{1f676c76-80e1-4239-95bb-83d0f6d0da78}"/>
      <supportedOS Id="{8e0f7a12-bfb3-4fe8-b9a5-48fd50a15a9a}"/>
    </application>
  </compatibility>
</assembly>
endef

# Type 24 is a manifest. The version's texts are in US English (0409) and Unicode (04b0).
define RESOURCES
1 24 "$(@D)/manifest.xml"
1 VERSIONINFO
FILEVERSION $(subst .,$(COMMA),$(VERSION_4))
PRODUCTVERSION $(subst .,$(COMMA),$(VERSION_4))
FILEOS 0x40004
FILETYPE 1
{
  BLOCK "StringFileInfo" {
    BLOCK "040904b0" {
      VALUE "FileDescription", "p2pcache, the room's web cache"
      VALUE "FileVersion", "$(VERSION)"
      VALUE "InternalName", "p2pcache"
      VALUE "OriginalFilename", "p2pcache.exe"
      VALUE "ProductName", "p2pcache"
      VALUE "ProductVersion", "$(VERSION)"
    }
  }
  BLOCK "VarFileInfo" { VALUE "Translation", 0x409, 0x4b0 }
}
endef

COMMA     = ,
VERSION_4 = $(shell echo $(VERSION).0.0.0 | cut -d. -f1-4)

.PRECIOUS: .build/%/resources.o
.build/%/resources.o: export MANIFEST_TEXT = $(MANIFEST)
.build/%/resources.o: export RESOURCES_TEXT = $(RESOURCES)
.build/%/resources.o: p2pcache.c Makefile
	$(call prepare,$*)
	printf '%s\n' "$$MANIFEST_TEXT" >$(@D)/manifest.xml
	printf '%s\n' "$$RESOURCES_TEXT" >$(@D)/resources.rc
	$(patsubst %-gcc,%-windres,$(firstword $(cc.$*))) $(@D)/resources.rc $@

# Machines are upgraded one by one, so the tests put each release in a room with this build.
# The newest is last. A commit never changes, so nothing makes its build out of date.
RELEASED = df9dd32 f52396a
$(RELEASED:%=.build/released/%/p2pcache): .build/released/%/p2pcache:
	@mkdir -p $(@D)
	set -e; for file in p2pcache.c sha1.c sha1.h ini.h; do \
	    git show $*:$$file >$(@D)/$$file; done
	$(CC) $(CFLAGS) -pthread -o $@ $(@D)/p2pcache.c $(@D)/sha1.c

STATIC = x86_64 i686 aarch64 arm
.PHONY: native asan tsan $(STATIC) win64 released
native asan tsan $(STATIC): %: .build/%/p2pcache
released: $(RELEASED:%=.build/released/%/p2pcache)
win64: .build/win64/p2pcache.exe
windows: p2pcache.exe

# The copy in .build/ keeps its symbols, for debuggers and for the test that looks for SSE2.
# GNU ld has no /SWAPRUN, without which Windows pages the program from a stick that may be gone.
# So the two RUN_FROM_SWAP bits of the header are set here, and its optional checksum is cleared.
p2pcache.exe: .build/win32/p2pcache.exe
	i686-w64-mingw32-strip -o $@ $<
	printf '\017' | dd of=$@ bs=1 seek=151 conv=notrunc status=none
	printf '\0\0\0\0' | dd of=$@ bs=1 seek=216 conv=notrunc status=none

# ---- Shipping ----------------------------------------------------------------------------------

MANUAL     = share/man/man1/p2pcache.1
COMPLETION = share/bash-completion/completions/p2pcache

# The program writes the manual's commands and settings. To those are added the descriptions in
# p2pcache.conf.example and the README's sections for reference, laid out as they are.
VERBATIM = sed -e 's/\\/\\e/g' -e 's/-/\\-/g' -e 's/`/\\(ga/g' -e "s/'/\\\\(aq/g" -e 's/^/\\\&/'
SECTIONS = LC_ALL=C awk '/^\\&[A-Z][^a-z]*$$/ && previous == "\\&" { name = substr($$0, 3); \
    if (inside = name !~ /^(SETTING UP A LAB|COMMANDS|SOURCES)$$/) print ".SH " name "\n.nf"; \
    getline; next } inside; { previous = $$0 }'

.build/p2pcache.1: p2pcache p2pcache.conf.example README Makefile
	@mkdir -p $(@D)
	./p2pcache manual >$@
	printf '.SH CONFIGURATION FILE\n.nf\n' >>$@
	$(VERBATIM) p2pcache.conf.example >>$@
	$(VERBATIM) README | $(SECTIONS) >>$@

.build/p2pcache.bash: p2pcache
	@mkdir -p $(@D)
	./p2pcache completion >$@

# $(call place,PROGRAM,FOLDER) puts a program and its documents under a prefix.
define place
install -d "$2/bin" "$2/share/doc/p2pcache" "$2/$(dir $(MANUAL))" "$2/$(dir $(COMPLETION))"
install -m 644 .build/p2pcache.1 "$2/$(MANUAL)"
install -m 644 .build/p2pcache.bash "$2/$(COMPLETION)"
install -m 755 $1 "$2/bin"
install -m 644 README p2pcache.conf.example "$2/share/doc/p2pcache"
endef

# $(call serves,ROOT,PROGRAM) tests whether `p2pcache install` has made a service of that program.
serves = grep -qsF "$2 " "$1/etc/systemd/system/p2pcache.service" "$1/etc/init.d/p2pcache"

install: p2pcache .build/p2pcache.1 .build/p2pcache.bash
	$(call place,$<,$(DESTDIR)$(PREFIX))

uninstall:
	@! $(call serves,$(DESTDIR),$(PREFIX)/bin/p2pcache) || { \
	    echo "This machine's service runs that program. First: sudo p2pcache uninstall" >&2; \
	    exit 1; }
	rm -f "$(DESTDIR)$(PREFIX)/bin/p2pcache" "$(DESTDIR)$(PREFIX)/$(MANUAL)"
	rm -f "$(DESTDIR)$(PREFIX)/$(COMPLETION)"
	rm -rf "$(DESTDIR)$(PREFIX)/share/doc/p2pcache"

# Notepad on XP shows a file with bare line feeds as one long line.
CRLF = awk '{ printf "%s\r\n", $$0 }'

define LINUX_SH
# Runs p2pcache on Linux, as in: sudo sh linux.sh install
# It starts a copy, because a desktop lets no Linux program run from a FAT32 stick.
case $$(uname -m) in
x86_64) cpu=x86_64 ;;
i686) cpu=i686 ;;
aarch64) cpu=aarch64 ;;
armv[5-8]*l) cpu=arm ;;
*)  echo "This stick has no program for the processor $$(uname -m). Build one from the source." >&2
    exit 1 ;;
esac
P2PCACHE_STICK=$$(cd "$$(dirname "$$0")" && pwd) && copy=$$(mktemp -d) || exit 1
export P2PCACHE_STICK
trap 'rm -rf "$$copy"' EXIT
trap : INT
cp "$$P2PCACHE_STICK/p2pcache-linux-$$cpu" "$$copy/p2pcache" && chmod 700 "$$copy/p2pcache" &&
    "$$copy/p2pcache" "$$@"
endef

# Whatever else is in usb/ stays: a lab's key may be there, and nowhere else.
usb: export LAUNCHER = $(LINUX_SH)
usb: p2pcache.exe $(STATIC:%=.build/%/p2pcache) .build/guide.txt
	mkdir -p usb
	cp p2pcache.exe usb/
	i686-linux-gnu-strip -o usb/p2pcache-linux-i686 .build/i686/p2pcache
	x86_64-linux-gnu-strip -o usb/p2pcache-linux-x86_64 .build/x86_64/p2pcache
	aarch64-linux-gnu-strip -o usb/p2pcache-linux-aarch64 .build/aarch64/p2pcache
	arm-linux-gnueabi-strip -o usb/p2pcache-linux-arm .build/arm/p2pcache
	printf '%s\n' "$$LAUNCHER" >usb/linux.sh
	$(CRLF) p2pcache.conf.example >usb/p2pcache.conf.example
	$(CRLF) .build/guide.txt >usb/README.txt

# The guide is the README's first recipes.
.build/guide.txt: README Makefile
	@mkdir -p $(@D)
	sed -n '/^A PYTHON COURSE$$/q; /^SETTING UP A LAB$$/,$$p' README >$@
	@test -s $@ || { echo "README has no section headed SETTING UP A LAB." >&2; exit 1; }

dist:
	tar -czf "$(TARBALL)" --transform 's,^,p2pcache-$(VERSION)/,S' \
	    --sort=name --owner=0 --group=0 --numeric-owner --exclude=__pycache__ \
	    --exclude=test/sim --exclude=p2pcache.key --exclude=p2pcache.conf \
	    $(SOURCES) $(HEADERS) test p2pcache.conf.example Makefile README \
	    .ci .clang-format .clang-tidy .flake8 .gitignore

# The package starts no node: each machine would make a key, and a lab, of its own.
DEBFULLNAME ?= The p2pcache maintainers
DEBEMAIL    ?= p2pcache@example.org
DEB_VERSION ?= $(VERSION)
DEB_ROOT     = .build/deb/debian/tmp

define DEB_CONTROL
Source: p2pcache
Section: web
Priority: optional
Maintainer: $(DEBFULLNAME) <$(DEBEMAIL)>

Package: p2pcache
Architecture: any
Depends: $${shlibs:Depends}
Suggests: openssl
Description: web cache that the machines of a room share, with no server
 Each machine runs p2pcache as its own HTTP proxy, and what the room downloads
 crosses the uplink once.
 .
 The package starts nothing. "p2pcache install" makes the node a service and
 points the machine's browsers and package manager at it. Removing the package
 undoes that, and deletes this machine's cache and its copy of the key.
endef

define DEB_CHANGELOG
p2pcache ($(DEB_VERSION)) unstable; urgency=medium

  * Built from the source of version $(VERSION).

 -- $(DEBFULLNAME) <$(DEBEMAIL)>  $(shell date -Rur p2pcache.c)
endef

define DEB_POSTINST
#!/bin/sh
set -e
if [ "$$1" = configure ] && $(call serves,$$DPKG_ROOT,/usr/bin/p2pcache); then
    [ -n "$$DPKG_ROOT" ] || p2pcache stop >/dev/null 2>&1 || true
    "$$DPKG_ROOT/usr/bin/p2pcache" install $${DPKG_ROOT:+--root "$$DPKG_ROOT"}
fi
endef

define DEB_PRERM
#!/bin/sh
set -e
if [ "$$1" = remove ] && $(call serves,$$DPKG_ROOT,/usr/bin/p2pcache); then
    "$$DPKG_ROOT/usr/bin/p2pcache" uninstall $${DPKG_ROOT:+--root "$$DPKG_ROOT"}
fi
endef

deb: export CONTROL = $(DEB_CONTROL)
deb: export CHANGELOG = $(DEB_CHANGELOG)
deb: export POSTINST = $(DEB_POSTINST)
deb: export PRERM = $(DEB_PRERM)
deb: .build/deb/p2pcache .build/p2pcache.1 .build/p2pcache.bash
	rm -rf .build/deb/debian
	install -d $(DEB_ROOT) $(DEB_ROOT)/DEBIAN
	$(call place,$<,$(DEB_ROOT)/usr)
	printf '%s\n' "$$CONTROL" >.build/deb/debian/control
	printf '%s\n' "$$CHANGELOG" >.build/deb/debian/changelog
	set -e; umask 022; cd $(DEB_ROOT); \
	    printf '%s\n' "$$POSTINST" >DEBIAN/postinst; \
	    printf '%s\n' "$$PRERM" >DEBIAN/prerm; \
	    chmod 755 DEBIAN/postinst DEBIAN/prerm; \
	    gzip -9n usr/$(MANUAL); \
	    gzip -9n <../changelog >usr/share/doc/p2pcache/changelog.gz; \
	    echo "Copyright 2026 the authors of p2pcache. The source states no licence." \
	        >usr/share/doc/p2pcache/copyright; \
	    find usr -type f | sort | xargs md5sum >DEBIAN/md5sums; \
	    cd ../..; dpkg-shlibdeps debian/tmp/usr/bin/p2pcache; dpkg-gencontrol
	dpkg-deb --root-owner-group -Zxz --build $(DEB_ROOT) .

# ---- Tests and measurements --------------------------------------------------------------------

.PHONY: test-slow
test test-slow: native
	P2PCACHE='$(command.native)' $(PYTHON) test/run.py --only $(if $(@:test=),slow,quick) $(T)

command.native  = .build/native/p2pcache
command.asan    = .build/asan/p2pcache
command.tsan    = .build/tsan/p2pcache
command.x86_64  = .build/x86_64/p2pcache
command.i686    = qemu-i386 .build/i686/p2pcache
command.aarch64 = qemu-aarch64 .build/aarch64/p2pcache
command.arm     = qemu-arm .build/arm/p2pcache
command.win64   = wine64 .build/win64/p2pcache.exe

BUILD_TESTS = $(addprefix test-,native asan tsan $(STATIC) win64)
.PHONY: $(BUILD_TESTS)
$(BUILD_TESTS): test-%: %
	P2PCACHE='$(command.$*)' $(PYTHON) test/run.py $(T)

.PHONY: test-boot
test-boot: usb deb .build/boot/disk.img
	PYTHONPATH=test $(PYTHON) test/install/boot.py $(T)

# It takes minutes and many downloads, so it is kept until .build/boot is removed.
.build/boot/disk.img:
	test/install/boot-image.sh $(@D)

# .build/BUILD/unit_NAME, which the runner asks for, comes from test/unit/unit_NAME.c.
define unit_rule
.build/$1/unit_%: test/unit/unit_%.c test/unit/check.h $(SOURCES) $(HEADERS) Makefile
	$$(call compile,$1) $$< sha1.c
endef
$(foreach build,native asan coverage i686 aarch64 arm,$(eval $(call unit_rule,$(build))))

.build/fuzz/fuzz: test/tools/fuzz.c $(SOURCES) $(HEADERS) Makefile
	$(call compile,fuzz) $< sha1.c

test/sim: test/tools/sim.c $(SOURCES) $(HEADERS)
	$(CC) $(CPPFLAGS) $(CFLAGS) -pthread $(LDFLAGS) -o $@ $< sha1.c $(LDLIBS) -lm

bench: p2pcache
	set -e; for script in test/bench/bench_*.py; do $(PYTHON) $$script; done

experiments: p2pcache test/sim
chaos: p2pcache
coverage: .build/coverage/p2pcache
experiments fuzz chaos coverage:
	$(PYTHON) test/tools/$@.py $(T)

# ---- Lint --------------------------------------------------------------------------------------

C_FILES   = $(SOURCES) $(HEADERS) $(wildcard test/*/*.[ch])
COMPILERS = $(addprefix lint-,gcc clang i686-w64-mingw32-gcc x86_64-w64-mingw32-gcc)
.PHONY: lint-format lint-tidy lint-python $(COMPILERS)

lint: lint-format lint-python lint-tidy $(COMPILERS)

lint-format:
	clang-format --dry-run --Werror $(C_FILES)

lint-python:
	flake8 test

lint-tidy:
	clang-tidy --quiet $(SOURCES) -- -std=c99
	clang-tidy --quiet $(wildcard test/*/*.c) -- -std=gnu99

# Some warnings come only from the optimiser, so this compiles in earnest.
$(COMPILERS): lint-%:
	set -e; for source in $(SOURCES); do \
	    $* -std=c99 -O2 -Wall -Wextra -Wconversion -Werror -S -o - $$source >/dev/null; done

format:
	clang-format -i $(C_FILES)
