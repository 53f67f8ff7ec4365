"""Debian's apt, kept apart from this machine's own."""

from .program import need, run


class AptRoot:
    """An apt whose settings, `lists` and `downloads` are all in the folder `root`.

    source: what follows "deb [OPTIONS]" in sources.list.
    proxy: a node, or None to go direct.
    """

    def __init__(self, root, source, proxy=None):
        self._program, self._config = need("apt-get", "apt"), root / "apt.conf"
        self.lists, self.downloads = root / "var/lib/apt/lists", root / "downloads"
        for folder in ("downloads", "etc/apt/apt.conf.d", "etc/apt/preferences.d",
                       "var/lib/apt/lists/partial", "var/cache/apt/archives/partial"):
            (root / folder).mkdir(parents=True)
        (root / "status").touch()
        (root / "etc/apt/sources.list").write_text(f"deb [trusted=yes arch=amd64] {source}\n")
        self._config.write_text(
            f'Dir "{root}"; Dir::State::status "{root}/status"; APT::Sandbox::User "root";\n'
            'APT::Architecture "amd64"; Acquire::Languages "none"; Acquire::Retries "0";\n'
            f'Acquire::http::Proxy "{proxy.url() if proxy else "DIRECT"}";\n')

    def get(self, *args):
        """Runs apt-get, which must succeed."""
        return run(self._program, *args, cwd=self.downloads,
                   env={"APT_CONFIG": self._config, "LC_ALL": "C"})
