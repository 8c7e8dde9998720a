PREFIX ?= /usr/local

.PHONY: all bench demo install lint test test-zoned clean

all: node_modules/.package-lock.json
	npm run --silent build

node_modules/.package-lock.json: package-lock.json
	npm ci --ignore-scripts

# After make, it only reads the checkout, so that under sudo it leaves no file of root's there.
dist/main.cjs: node_modules/.package-lock.json package.json scripts/build.js $(shell find packages -name '*.ts')
	npm run --silent build

install: dist/main.cjs
	node scripts/install.js "$(DESTDIR)$(PREFIX)"

lint: node_modules/.package-lock.json
	npm run --silent lint

test: all
	npx vitest run

# Under QEMU, against the kernel's own zoned devices. KERNEL names another Debian kernel, such as linux-image-6.12-amd64.
test-zoned: all
	tests/zoned/qemu/run $(KERNEL)

# See Documentation/performance.md. The bundle lies two folders down, as the tests' helpers expect.
JOBS ?= speed
BENCH_DIR ?= /dev/shm
bench: all
	npx rolldown tests/bench/main.ts --platform node --file node_modules/.cache/bench.mjs >/dev/null
	TMPDIR=$(BENCH_DIR) node node_modules/.cache/bench.mjs $(JOBS)

demo: all
	rm -f demo.img
	bin/mkfs.btrfs --rootdir Documentation --compress zstd --shrink --label demo demo.img
	bin/btrfs --image demo.img ls -l /
	bin/btrfs check demo.img

clean:
	rm -rf dist
