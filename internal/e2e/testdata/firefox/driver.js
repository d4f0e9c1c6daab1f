// Drives Firefox by WebDriver BiDi. Each line of input is a JSON array of a command and its
// arguments, and is answered with a line {"result": …} or {"error": …}.
import { createInterface } from "node:readline";
import puppeteer from "puppeteer-core";

const [executablePath, userDataDir, hosts, refusingPort] = process.argv.slice(2);

const browser = await puppeteer.launch({
  browser: "firefox",
  executablePath,
  userDataDir,
  acceptInsecureCerts: true, // it meets only the tests' own authorities
  timeout: 0,
  extraPrefsFirefox: {
    // The tests' hosts are on loopback. Any other request goes to a proxy that refuses it.
    "network.dns.localDomains": hosts,
    "network.proxy.no_proxies_on": hosts,
    "network.proxy.type": 1,
    "network.proxy.http": "127.0.0.1",
    "network.proxy.http_port": Number(refusingPort),
    "network.proxy.ssl": "127.0.0.1",
    "network.proxy.ssl_port": Number(refusingPort),
    "network.proxy.failover_direct": false,
    "network.proxy.allow_bypass": false,
    "network.trr.mode": 5,
    "network.captive-portal-service.enabled": false,
    "network.connectivity-service.enabled": false,
    "network.dns.disablePrefetch": true,
    "network.dns.native_https_query": false,
    "network.http.http3.enable": false,
    "app.normandy.enabled": false,
    "app.update.disabledForTesting": true,
    "datareporting.policy.dataSubmissionEnabled": false,
    "toolkit.telemetry.enabled": false,
    "dom.push.connection.enabled": false,
    "dom.ipc.processPrelaunch.enabled": false,
  },
});
const [page] = await browser.pages();

const commands = {
  evaluate: (script) => page.evaluate(script),
  // The caller waits for the page, which may be several navigations away.
  open: (address) => void page.goto(address, { timeout: 0 }).catch(() => {}),
  type: (id, text) => page.type(`#${id}`, text),
  enter: () => page.keyboard.press("Enter"),
  click: (path) => page.click(`xpath/${path}`),
};

for await (const line of createInterface({ input: process.stdin })) {
  const [name, ...values] = JSON.parse(line);
  try {
    console.log(JSON.stringify({ result: await commands[name](...values) }));
  } catch (error) {
    console.log(JSON.stringify({ error: String(error) }));
  }
}
await browser.close();
