// Returns a line for each violation of WCAG 2.2 AA, with what is folded away opened.
async function violations() {
  const folded = document.querySelectorAll("details:not([open])");
  folded.forEach((details) => details.open = true);
  const results = await axe.run(document, {
    runOnly: ["wcag2a", "wcag2aa", "wcag21a", "wcag21aa", "wcag22aa"],
    rules: { "target-size": { enabled: true } },
    resultTypes: ["violations"],
    preload: false, // it would fetch the style sheets, which the pages' policy forbids
  });
  folded.forEach((details) => details.open = false);
  return results.violations.flatMap((rule) => rule.nodes.map((node) => `${rule.id}: ${node.html}\n${node.failureSummary}`)).join("\n");
}
