"""The colours that the pictures and the explorer share."""

SET, SAFE, UNSAFE, EDGE, PATH = "#cfe3f5", "#1b7f4b", "#9a9a9a", "#14508c", "#333333"
FAILING = {
    "safe": "#e69f00",
    "unsafe": "#cc33aa",
    "box": "#7b3294",
    "decay": "#d7191c",
    "between": "#008b8b",
}
HOME = "#8fbde6"
OTHER_FAILING = "#f08a6c"
UNASSUMED = "#f3e3b0"
