import "./ui/base.css";
import "./ui/controls.css";
import "./ui/states.css";
import "./ui/lists.css";
import { render } from "preact";
import { App } from "./shell/App";

render(<App />, document.body);
