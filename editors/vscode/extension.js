const vscode = require("vscode");
const { LanguageClient } = require("vscode-languageclient/node");

const SETTING = "compartc.path";
let client;

async function start(outputChannel) {
  const command = vscode.workspace.getConfiguration().get(SETTING);
  const options = { documentSelector: [{ language: "comp" }], outputChannel };
  client = new LanguageClient("compartc", { command, args: ["lsp"] }, options);
  try {
    await client.start();
  } catch {
    const advice = `Install compartc with its lsp extra, and set ${SETTING} if it is not on the PATH.`;
    vscode.window.showErrorMessage(`Cannot start "${command} lsp". ${advice}`, "Set the path").then((chosen) => {
      if (chosen) vscode.commands.executeCommand("workbench.action.openSettings", SETTING);
    });
  }
}

function stop() {
  return client?.isRunning() ? client.stop() : undefined;
}

function activate(context) {
  const output = vscode.window.createOutputChannel("compartc");
  const again = () => start(output);
  let started = again();
  const watcher = vscode.workspace.onDidChangeConfiguration((change) => {
    // One restart at a time: the settings page saves as one types.
    if (change.affectsConfiguration(SETTING)) started = started.then(stop).then(again, again);
  });
  context.subscriptions.push(output, watcher);
  return started;
}

module.exports = { activate, deactivate: stop };
