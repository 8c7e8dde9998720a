PREFIX ?= /usr/local

.PHONY: all install lint test clean

all: node_modules/.package-lock.json
	npm run --silent build

node_modules/.package-lock.json: package-lock.json
	npm ci --ignore-scripts

install: node_modules/.package-lock.json
	node scripts/prepare.js
	node scripts/install.js "$(DESTDIR)$(PREFIX)"

lint: node_modules/.package-lock.json
	npm run --silent lint

test: all
	npx vitest run

clean:
	rm -rf dist
