# Builds a wheel and a binary for each target, tries both, and attaches them to a draft release.
#
# This workflow has never run. Only x86_64 Linux has been built and tested, and outside manylinux.
# The Rust code has also been type-checked for aarch64-apple-darwin and x86_64-pc-windows-gnu.
name: release

on:
  push:
    tags: ["v*"]
  workflow_dispatch:

permissions:
  contents: read

jobs:
  build:
    strategy:
      fail-fast: false
      matrix:
        include:
          - { target: x86_64-unknown-linux-gnu, os: ubuntu-22.04 }
          - { target: aarch64-unknown-linux-gnu, os: ubuntu-22.04-arm }
          - { target: aarch64-apple-darwin, os: macos-15 }
          - { target: x86_64-apple-darwin, os: macos-15-intel }
          - { target: x86_64-pc-windows-msvc, os: windows-2025 }
    runs-on: ${{ matrix.os }}
    defaults:
      run:
        shell: bash
    env:
      TARGET: ${{ matrix.target }}
    steps:
      - uses: actions/checkout@v4
        with:
          persist-credentials: false
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: rustup toolchain install 1.95 --profile minimal && rustup default 1.95

      - name: Build the binary
        run: |
          cargo build --release --locked -p earlyjoin-cli --features distributed --target-dir target/binary
          mkdir -p dist package
          cp LICENSE package/
          if [ "$RUNNER_OS" = Windows ]; then
            cp target/binary/release/earlyjoin.exe package/
            (cd package && 7z a "../dist/earlyjoin-$TARGET.zip" .)
          else
            cp target/binary/release/earlyjoin package/
            tar -czf "dist/earlyjoin-$TARGET.tar.gz" -C package earlyjoin LICENSE
          fi

      - name: Build the wheel
        uses: PyO3/maturin-action@v1
        with:
          target: ${{ matrix.target }}
          rust-toolchain: "1.95"
          manylinux: "2_28"
          args: --release --manifest-path python/Cargo.toml --out dist

      - name: Try both
        run: |
          python -m pip install dist/*.whl
          sql="SELECT count(*) AS n FROM 'testdata/orders.parquet' o JOIN 'testdata/customers.parquet' c ON o.customer_id = c.id"
          package/earlyjoin query --format csv "$sql" | grep -x 2000
          earlyjoin query --format csv "$sql" | grep -x 2000
          python -c "import earlyjoin, sys; assert earlyjoin.sql(sys.argv[1]).to_pylist() == [{'n': 2000}]" "$sql"

      # The tests send signals and fork, which Windows cannot.
      - name: Test the wheel
        if: runner.os != 'Windows'
        run: |
          python -m pip install duckdb pandas polars pyarrow pytest
          pytest python/tests

      - uses: actions/upload-artifact@v4
        with:
          name: ${{ matrix.target }}
          path: dist/

  release:
    if: github.ref_type == 'tag'
    needs: build
    runs-on: ubuntu-24.04
    permissions:
      contents: write
    steps:
      - uses: actions/download-artifact@v4
        with:
          path: dist
          merge-multiple: true
      - run: gh release create "$GITHUB_REF_NAME" --draft --verify-tag --repo "$GITHUB_REPOSITORY" dist/*
        env:
          GH_TOKEN: ${{ github.token }}
