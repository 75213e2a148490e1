"""Drives the dashboard in Chromium. Takes a sign-in link, and saves every page to /shots if that is mounted."""

import os
import sys
from urllib.parse import urljoin

from selenium import webdriver
from selenium.common.exceptions import WebDriverException
from selenium.webdriver.chrome.service import Service
from selenium.webdriver.common.by import By
from selenium.webdriver.common.keys import Keys
from selenium.webdriver.support.ui import WebDriverWait

link = sys.argv[1]
options = webdriver.ChromeOptions()
for flag in ["--headless=new", "--no-sandbox", "--disable-gpu", "--disable-dev-shm-usage", "--no-proxy-server",
             "--disable-background-networking", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]:
    options.add_argument(flag)
options.set_capability("goog:loggingPrefs", {"browser": "SEVERE"})
browser = webdriver.Chrome(service=Service("/usr/bin/chromedriver"), options=options)


def until(check):
    try:
        return WebDriverWait(browser, 90, 0.05, [WebDriverException]).until(lambda _: check())
    except WebDriverException:
        print(browser.current_url, text(), file=sys.stderr)
        raise


def find(selector):
    return browser.find_element(By.CSS_SELECTOR, selector)


def text():
    return find("body").text


def visit(path):
    browser.get(urljoin(link, path))


def shows(words):
    until(lambda: words in text())


def press(label):
    until(lambda: browser.find_element(By.XPATH, f"//button[.='{label}']").click() or True)


def screen(width, height, scheme):
    metrics = {"width": width, "height": height, "deviceScaleFactor": 1, "mobile": False}
    browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", metrics)
    browser.execute_cdp_cmd("Emulation.setEmulatedMedia", {"features": [{"name": "prefers-color-scheme", "value": scheme}]})


browser.get(link)
shows("asks for this")
assert browser.execute_script("return document.cookie") == ""

PAGES = ["/", "/groups", "/tasks", "/tasks/1", "/webhooks/ci", "/runs", "/runs/1", "/channels", "/audit", "/search?q=hello"]
PAGES += ["/groups/main" + tab for tab in ["", "/turns", "/files", "/network", "/edit/settings", "/messages/1"]]
for name, width, height, scheme in [("wide", 1280, 860, "light"), ("narrow", 390, 800, "dark")]:
    screen(width, height, scheme)
    for number, path in enumerate(PAGES):
        visit(path)
        assert not browser.find_elements(By.ID, "notice"), text()
        if os.path.isdir("/shots"):
            browser.save_screenshot(f"/shots/{name}-{number:02}.png")
        assert browser.execute_script("return document.documentElement.scrollWidth") <= width, f"{path} is too wide"
screen(1280, 860, "light")

visit("/groups/main/network")
shows("refused.invalid")
visit("/audit")
shows("configure budget_money: 50")
visit("/")
press("Approve")
until(lambda: "asks for this" not in text())
press("Publish")
shows("Nothing needs you")

visit("/groups/main")
find("textarea").send_keys("**bold** words" + Keys.ENTER)
until(lambda: "bold" in [own.text for own in browser.find_elements(By.CSS_SELECTOR, ".assistant strong")])
hostile = "<script>alert(1)</script> <img src=x onerror=alert(1)> ![i](http://a.invalid/i.png) [l](javascript:alert(1))"
until(lambda: not find("#composer").get_attribute("aria-busy"))
find("textarea").send_keys(hostile + Keys.ENTER)
shows("echo: <script>alert(1)</script> <img src=x onerror=alert(1)>")
for path in ["/groups/main", "/groups/main/turns", "/search?q=<script>"]:
    visit(path)
    shows("<script>alert(1)</script>")
    assert not browser.find_elements(By.CSS_SELECTOR, "main script, main img, main a[href^=javascript]"), path

visit("/groups/main")
with open("/tmp/note.txt", "w") as note:
    note.write("attached")
find("[type=file]").send_keys("/tmp/note.txt")
press("Send")
shows("note.txt")

visit("/groups/main/edit/memory")
find("textarea").send_keys("Likes otters.\nAnd tea.")
press("Save")
shows("Saved.")

visit("/tasks")
press("Pause")
shows("Resume")

assert browser.get_log("browser") == []
press("Sign out")
shows("creel open")
browser.get(link)
shows("This link has been used")
browser.quit()
