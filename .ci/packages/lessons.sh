#!/bin/bash
# The deck and the app that test/bench/bench_sites.py pins.
set -euo pipefail
[[ -d .build/sites/node_modules/reveal.js ]] ||
    npm install --prefix .build/sites --ignore-scripts --no-audit --no-fund \
        reveal.js@5.1.0 katex@0.16.11 mathjax@3.2.2 @eslint/config-inspector@1.0.2 eslint@9
