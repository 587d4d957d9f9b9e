PYTHON ?= python3
BIN := .venv/bin
OCPP_PEER := tests/client/ocpp
PROTOS := $(wildcard protos/valleyfill_protos/v1/*.proto)
protoc = PATH="$(CURDIR)/$(BIN):$$PATH" $(BIN)/python -m grpc_tools.protoc -Iprotos \
	--python_out=$(1) --grpc_python_out=$(1) --mypy_out=quiet:$(1) --mypy_grpc_out=quiet:$(1) $(PROTOS)

.PHONY: run demo test test-installs test-floors simulate bench lint protos check-protos

run: .venv/installed
	$(BIN)/valleyfill run --out out

demo: .venv/installed
	$(BIN)/python examples/live_evening.py

test: .venv/installed-dev $(OCPP_PEER)/node_modules
	$(BIN)/pytest -n 2

# Every way to install, each in a new environment. Git URLs get the last commit.
test-installs: .venv/installed-dev
	$(BIN)/pytest -n 2 tests/installs.py

# The whole suite, with each dependency at the oldest version that pyproject.toml allows.
# Then the client's part again, at the client's own floors.
test-floors: $(OCPP_PEER)/node_modules
	env=$$(mktemp -d) && trap 'rm -r "$$env"' EXIT && $(PYTHON) -m venv "$$env" && \
	.ci/floors >"$$env/floors.txt" && \
	"$$env/bin/pip" install --quiet --requirement "$$env/floors.txt" --editable '.[test]' && \
	"$$env/bin/pytest" -n 2 && \
	"$$env/bin/pip" install --quiet --no-warn-conflicts $$(.ci/floors client) && \
	"$$env/bin/pytest" -n 2 tests/client tests/protos

simulate: .venv/installed-dev
	$(BIN)/python -m tests.simulation 10000

bench: .venv/installed-dev
	$(BIN)/python -m benchmarks.speed $(ROWS)

lint: .venv/installed-dev check-protos
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

protos: .venv/installed-dev
	$(call protoc,protos)

check-protos: .venv/installed-dev
	fresh=$$(mktemp -d) && trap 'rm -r "$$fresh"' EXIT && $(call protoc,"$$fresh") && \
	diff -r -x '*.proto' -x '__*' "$$fresh/valleyfill_protos/v1" protos/valleyfill_protos/v1

# Without npm, the tests that need this peer skip; in CI they fail.
$(OCPP_PEER)/node_modules: $(OCPP_PEER)/package.json
	if command -v npm >/dev/null; then cd $(OCPP_PEER) && \
	npm install --silent --no-package-lock --no-audit --no-fund --ignore-scripts && touch node_modules; fi

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@ .venv/installed
