import pytest


@pytest.fixture
def path(clip, tmp_path):
    """A config that tracks `clip` by its recorded detections."""
    (path := tmp_path / "site.toml").write_text(f'detections = "{clip.detections}"  # recorded\n')
    return path


@pytest.fixture
def new_page(browser):
    """Opens pages that must raise no error, and ask for nothing from elsewhere."""
    contexts, faults = [], []

    def new(width=1366, height=768, **options):
        contexts.append(browser.new_context(viewport={"width": width, "height": height}, **options))
        page = contexts[-1].new_page()
        page.on("pageerror", lambda error: faults.append(error.stack))
        page.on("console", lambda message: "Failed to load" in message.text or faults.append(message.text))
        page.on("request", lambda request: request.url.startswith("http://127.0.0.1:") or faults.append(request.url))
        page.on("response", lambda response: response.status in (200, 400, 409) or faults.append(response.url))
        return page

    yield new
    for context in contexts:
        context.close()
    assert not faults
