version: "2"
run:
  tests: true
  build-tags: [boot, bench]
linters:
  default: standard
  enable: [bodyclose, errorlint, misspell, nolintlint, revive, unconvert, unparam, usestdlibvars, wastedassign]
  settings:
    nolintlint:
      require-explanation: true
      require-specific: true
  exclusions:
    # Closing what was only read, and printing, have no error worth handling.
    presets: [std-error-handling]
issues:
  max-issues-per-linter: 0
  max-same-issues: 0
