version: "2"

run:
  build-tags: [containers, killpoints, mixed]

linters:
  enable:
    - copyloopvar
    - depguard
    - errorlint
    - forbidigo
    - gocritic
    - intrange
    - misspell
    - nolintlint
    - revive
    - unconvert
    - unparam
  settings:
    depguard:
      rules:
        library:
          files:
            - "!$test"
            - "!**/benchmarks/**"
            - "!**/cmd/**"
            - "!**/interop/**"
            - "!**/model/**"
            - "!**/stress/**"
            - "!**/internal/testproc/**"
          allow: [$gostd, golang.org/x/sys, github.com/waitq/waitq]
    forbidigo:
      forbid:
        - pattern: ^time\.(Now|Since|Sleep|After|AfterFunc|NewTimer|NewTicker|Tick)$
          msg: it stands still in a testing/synctest bubble; use internal/clock
    errcheck:
      exclude-functions: [fmt.Fprint, fmt.Fprintf, fmt.Fprintln]
    nolintlint:
      require-explanation: true
      require-specific: true
    revive:
      rules:
        - name: exported
        - name: package-comments
        - name: error-return
        - name: error-strings
        - name: indent-error-flow
        - name: receiver-naming
        - name: unreachable-code
        - name: var-naming
  exclusions:
    rules:
      - linters: [forbidigo]
        path: (_test\.go$|^(benchmarks|cmd|examples|interop|model|stress|internal/(bench|clock|testproc))/)
      # A deferred clean-up has nobody to tell.
      - linters: [errcheck]
        source: 'defer .*\.(Close|Remove|RemoveAll)\('

formatters:
  enable: [gofmt]

issues:
  max-issues-per-linter: 0
  max-same-issues: 0
