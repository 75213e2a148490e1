//! The shapes of a workflow run's graph: each step stands one column past the last that it waits for.

use crate::actions::{StepState, StepView};

const COLUMN: usize = 208;
const ROW: usize = 68;
const WIDTH: usize = 164;
const HEIGHT: usize = 50;

pub struct Node {
    pub x: usize,
    pub y: usize,
    pub name: String,
    pub label: String,
    pub state: StepState,
    pub detail: String,
}

pub struct Graph {
    pub nodes: Vec<Node>,
    /// As SVG paths.
    pub edges: Vec<String>,
    pub width: usize,
    pub height: usize,
}

impl Graph {
    pub fn new(steps: &[StepView]) -> Self {
        // What needs a plan waits for that plan's tasks, and is drawn after them.
        let before = |step: &StepView| {
            let is_task_of_need = |other: &StepView| {
                other.name.is_task()
                    && !step.name.is_task()
                    && other.needs.last().is_some_and(|plan| step.needs.contains(plan))
            };
            Vec::from_iter(
                (0..steps.len())
                    .filter(|place| step.needs.contains(&steps[*place].name) || is_task_of_need(&steps[*place])),
            )
        };
        let (before, mut columns) = (Vec::from_iter(steps.iter().map(before)), vec![0; steps.len()]);
        for place in (0..steps.len()).cycle().take(steps.len().pow(2)) {
            columns[place] = before[place].iter().map(|earlier| columns[*earlier] + 1).max().unwrap_or(0);
        }
        let nodes = Vec::from_iter(steps.iter().enumerate().map(|(place, step)| {
            Node {
                x: 1 + columns[place] * COLUMN,
                y: 1 + columns[..place].iter().filter(|column| **column == columns[place]).count() * ROW,
                name: step.name.to_string(),
                label: creel_protocol::text::one_line(&step.name.to_string(), 20),
                state: step.state,
                detail: step
                    .verdict
                    .iter()
                    .fold(step.state.to_string(), |state, verdict| format!("{state} · {}", verdict.word())),
            }
        }));
        // An edge that a longer way implies is left out.
        let direct = |to: usize, from: &usize| before[to].iter().all(|other| !before[*other].contains(from));
        let pairs = (0..steps.len())
            .flat_map(|to| before[to].iter().filter(move |from| direct(to, from)).map(move |from| (*from, to)));
        let edges = pairs.map(|(from, to)| {
            let (x1, y1, x2, y2) =
                (nodes[from].x + WIDTH, nodes[from].y + HEIGHT / 2, nodes[to].x, nodes[to].y + HEIGHT / 2);
            format!("M{x1} {y1} C{0} {y1} {0} {y2} {x2} {y2}", x1.midpoint(x2))
        });
        let extent = |of: fn(&Node) -> usize| nodes.iter().map(of).max().unwrap_or(0) + 1;
        Self {
            edges: edges.collect(),
            width: extent(|node| node.x + WIDTH),
            height: extent(|node| node.y + HEIGHT),
            nodes,
        }
    }
}
