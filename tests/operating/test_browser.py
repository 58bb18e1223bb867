import shutil

import pytest
from playwright.async_api import async_playwright, expect

from taskbell.testing import drain
from tests.operating.scenes import PAGES, TRIGGER, answering, dead_letters, ending, push, states
from tests.support.events import status
from tests.support.servers import API_KEY

CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser"))), None)
MARKUP = """"'></pre></title><script>alert(1)</script><b id=injected>\u202e\x1b[2J"""

pytestmark = pytest.mark.skipif(not CHROMIUM, reason="needs chromium on the PATH")


@pytest.fixture
async def api(serve):
    return await serve(triggers=[TRIGGER])


@pytest.fixture
async def page(api):
    """Signed in by keyboard. It may load nothing from elsewhere, and break no rule of the CSP."""
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=CHROMIUM)
        page = await browser.new_page(base_url=api.url)
        page.set_default_timeout(30_000)
        complaints, loaded = [], []
        page.on("console", lambda message: complaints.append(message.text))
        page.on("request", lambda request: loaded.append(request.url))
        await page.goto("/ui")
        await page.get_by_label("API key").press_sequentially(f"{API_KEY}\n")
        await page.get_by_role("button", name="Sign out").wait_for()
        yield page
        await browser.close()
    assert complaints == []
    assert [url for url in loaded if not url.startswith(f"{api.url}/")] == []


async def tab_to(page, name):
    for _ in range(40):
        await page.keyboard.press("Tab")
        if (await page.evaluate("document.activeElement.textContent")).strip() == name:
            return
    pytest.fail(f"the keyboard doesn't reach {name}")


async def test_find_a_dead_letter_read_its_cause_replay_it_and_see_it_delivered(
    api, page, receiver
):
    [dead] = await dead_letters(api.bell, receiver, "review-7", events=ending)

    await page.get_by_role("link", name="Dead letters", exact=True).click()
    await page.get_by_role("link", name="a2a.task.completed").click()
    await expect(page.locator("#cause")).to_contain_text("The receiver answered 422")
    await tab_to(page, "Replay")
    await page.keyboard.press("Enter")
    await expect(page.get_by_role("status")).to_contain_text("Replayed 1 delivery")
    await drain(api.bell)
    await page.reload()

    await expect(page.get_by_role("heading", level=1)).to_contain_text("delivered")
    assert [request.headers["webhook-id"] for request in receiver.accepted] == [dead["id"]]


async def test_filter_tick_and_repair_in_bulk(api, page, receiver):
    await dead_letters(api.bell, receiver, *"abc", events=ending)
    await page.goto("/ui/dead-letters")

    await page.get_by_label("Select a2a.task.completed of a").check()
    await page.get_by_role("button", name="Replay selected").click()
    await page.get_by_label("Task", exact=True).fill("b")
    await page.get_by_role("button", name="Filter").click()
    await page.get_by_text("Discard all that match").click()
    await page.get_by_role("button", name="Yes, discard them").click()

    await expect(page.get_by_role("status")).to_contain_text("Discarded 1 delivery")
    await drain(api.bell)
    assert await states(api.bell) == ["delivered", "discarded", "dead"]


async def test_markup_stays_text_and_long_text_fits_a_phone(api, page, stack):
    task_id = MARKUP[:-5] + "w" * 120
    url = await stack.enter_async_context(answering(MARKUP + "w" * 300))
    await api.bell.subscribe(task_id, {"id": task_id, "url": f"{url}/{'w' * 200}"})
    await api.bell.publish(status(task_id, text=MARKUP))
    await push(api, status(task_id, text=MARKUP + "w" * 300) | {"sender": MARKUP})
    await push(api, status(task_id, state=MARKUP))
    await push(api, {MARKUP: 1})
    await drain(api.bell)
    await page.set_viewport_size({"width": 360, "height": 740})
    await page.goto("/ui/dead-letters")
    links = [await page.locator(f"a.{name}").get_attribute("href") for name in ("kind", "id")]

    showing = set()
    for address in (*PAGES, *links):
        await page.goto(address)
        await page.evaluate("document.querySelectorAll('details').forEach(d => d.open = true)")
        text = await page.locator("body").text_content()
        assert await page.locator("script, #injected").count() == 0
        assert not {"\u202e", "\x1b"} & set(text)
        assert await page.evaluate("document.documentElement.scrollWidth") <= 360, address
        showing |= {address} if "<script>alert(1)</script>" in text else set()
    assert showing >= {"/ui/deliveries", "/ui/dead-letters", "/ui/inbox", *links}
