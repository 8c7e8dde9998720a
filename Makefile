.PHONY: all lint test clean

all: node_modules/.package-lock.json
	npm run --silent build

node_modules/.package-lock.json: package-lock.json
	npm ci --ignore-scripts

lint: node_modules/.package-lock.json
	npm run --silent lint

test: all
	npx vitest run

clean:
	rm -rf dist
