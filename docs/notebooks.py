"""A MkDocs hook that turns the notebooks in examples/, with their saved outputs, into the tutorial pages."""

from pathlib import Path
from typing import Any

from mkdocs.structure.files import File
from nbconvert import MarkdownExporter


def on_files(files: Any, config: Any) -> Any:
    for notebook in sorted((Path(config.config_file_path).parent / "examples").glob("*.ipynb")):
        text, resources = MarkdownExporter().from_filename(str(notebook), {"output_files_dir": notebook.stem})
        files.append(File.generated(config, f"tutorials/{notebook.stem}.md", content=text))
        for name, picture in resources["outputs"].items():
            files.append(File.generated(config, f"tutorials/{name}", content=picture))
    return files
