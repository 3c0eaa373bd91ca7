"""The flags that commands share."""

import click
import pytest
from click.testing import CliRunner

from cofair.cli import options


@click.command()
@options.api_option
def show_api(api):
    click.echo(api, nl=False)


@pytest.mark.parametrize(
    ("written", "address"),
    [
        ("127.0.0.1:81", "127.0.0.1:81"),
        ("http://127.0.0.1:81", "127.0.0.1:81"),
        ("http://localhost:81/", "localhost:81"),
        ("http://[::1]:81", "[::1]:81"),
    ],
)
def test_the_api_may_be_written_as_the_testbed_prints_it(written, address):
    assert CliRunner().invoke(show_api, ["--api", written]).output == address
    assert CliRunner().invoke(show_api, env={"COFAIR_API": written}).output == address


@pytest.mark.parametrize("written", ["8080", "localhost:65536", "https://localhost:81", "localhost:81/v1"])
def test_a_wrong_address_names_the_flag(written):
    done = CliRunner().invoke(show_api, ["--api", written])
    assert done.exit_code == 2 and "--api" in done.output and "is not an address" in done.output
