version: "2"

run:
  tests: true
  allow-parallel-runners: true

linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - depguard
    - errorlint
    - gochecknoinits
    - gocritic
    - misspell
    - nolintlint
    - revive
    - unconvert
    - usestdlibvars
  settings:
    errcheck:
      exclude-functions:
        # A refused tag keeps the value out of the cache whether or not the loader looks.
        - github.com/lastgood-go/lastgood/policy.AddTags
    depguard:
      rules:
        none:
          deny:
            - pkg: io/ioutil
  exclusions:
    generated: strict
    presets:
      - std-error-handling
    rules:
      - path: (^|/)internal/
        linters: [revive]
        text: "^exported: exported (method|const)"
      - path: _test\.go$
        linters: [bodyclose]

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
