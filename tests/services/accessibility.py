"""What every page must pass, in both themes."""

from axe_playwright_python.sync_playwright import Axe
from playwright.sync_api import expect


def assert_accessible(page, narrow=768, wide=1280):
    for scheme, width in (("dark", narrow), ("light", wide)):
        page.emulate_media(color_scheme=scheme)
        page.set_viewport_size({"width": width, "height": 900})
        expect(page.locator("html")).to_have_attribute("data-theme", scheme)
        results = Axe().run(page)
        assert not results.violations_count, results.generate_report()
        assert page.evaluate("document.documentElement.scrollWidth") <= width
