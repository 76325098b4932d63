import io

from browser import DESKTOP, PHONE, centers, firefox
from PIL import Image

from geochoice.maps import interactive_map

LEGEND = """return [...document.querySelectorAll(".geochoice-legend-row")]
    .map((row) => [row.firstChild.style.backgroundColor, row.textContent])"""
PIXELS = """const map = window[document.querySelector(".leaflet-container").id];
const corner = map.getContainer().getBoundingClientRect();
return arguments[0].map(([x, y]) => map.latLngToContainerPoint([y, x]).add([corner.x, corner.y]).round())
    .map(({ x, y }) => [x, y])"""


def test_a_map_is_drawn_switched_clicked_and_searched(lots, tmp_path):
    lots["pin"] = [f"A-{number:03}" for number in range(20)]
    interactive_map(lots, ["prob", "use"], id="pin").save(tmp_path / "map.html")
    with firefox(tmp_path) as browser:
        for size in (DESKTOP, PHONE):
            # Firefox's window cannot be as narrow as a phone, but a frame can.
            frame = f"<body style='margin: 0'><iframe src='map.html' frameborder=0 width={size['width']} height=600>"
            (tmp_path / "frame.html").write_text(frame, "utf-8")
            browser.navigate((tmp_path / "frame.html").as_uri())
            browser.switch_to_frame(0)
            browser.find_element("css selector", ".geochoice-switch label:nth-child(2)").click()
            legend = dict(browser.execute_script(LEGEND))
            pixels = browser.execute_script(PIXELS, [centers(lots).tolist()], sandbox=None)
            picture = Image.open(io.BytesIO(browser.screenshot(format="binary", full=False))).convert("RGB")
            assert [legend.get(f"rgb{picture.getpixel(tuple(pixel))}") for pixel in pixels] == list(
                lots["use"]
            )

            browser.actions.sequence("pointer", "mouse").pointer_move(*pixels[7]).click().perform()
            assert browser.find_element("css selector", ".geochoice-card .geochoice-id td").text == "A-007"
            browser.find_element("css selector", "[type=search]").send_keys("a 013\ue007")
            assert browser.find_element("css selector", ".geochoice-card .geochoice-id td").text == "A-013"
